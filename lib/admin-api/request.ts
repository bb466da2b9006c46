import type { APIGatewayProxyEventV2 as Event } from 'aws-lambda';
import { TenancyError } from '../model/errors.ts';
import { parseJsonBody } from './json-body.ts';

export const MAX_BODY_BYTES = 64 * 1024;

/** JSON whatever the content type says, so that `curl -d` works. No body counts as `{}`. */
export function bodyOf({ body, isBase64Encoded }: Event): unknown {
  const bytes = Buffer.from(body ?? '', isBase64Encoded ? 'base64' : 'utf8');
  if (bytes.length > MAX_BODY_BYTES) {
    throw new TenancyError(
      'request_too_large',
      `The body has ${bytes.length} bytes, and the limit is ${MAX_BODY_BYTES}.`,
    );
  }
  return parseJsonBody(bytes);
}

export function queryOf({ queryStringParameters }: Event): Record<string, unknown> {
  return Object.fromEntries(
    Object.entries(queryStringParameters ?? {})
      .filter(([name]) => !name.startsWith('X-Amz-'))
      .map(([name, value = '']) => [
        name,
        ['limit', 'days'].includes(name) && /^\d+$/.test(value) ? Number(value) : value,
      ]),
  );
}

/** Some gateways decode the path and some do not. No valid name holds a %, so decoding twice does no harm. */
export function paramOf({ pathParameters }: Event, name: string): string {
  const value = pathParameters?.[name] ?? '';
  try {
    return decodeURIComponent(value);
  } catch {
    return value;
  }
}

export const headerOf = ({ headers }: Event, name: string): string | undefined =>
  Object.entries(headers ?? {}).find(([given]) => given.toLowerCase() === name)?.[1];
