import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import type { APIGatewayProxyEventV2, APIGatewayProxyStructuredResultV2 as Result } from 'aws-lambda';
import { messageOf, TenancyError } from '../../model/errors.ts';
import { problemResponse } from '../../model/problem.ts';
import { close, isLocalHost, listenAtChosen, LOOPBACK, readBody } from '../net.ts';
import { toEvent } from './event.ts';

/** Lambda's limit, which is lower than API Gateway's. */
const MAX_PAYLOAD_BYTES = 6 * 1024 * 1024;

export type Target = 'register' | 'admin' | 'handler';
export type Invoke = (target: Target, event: APIGatewayProxyEventV2) => Promise<unknown>;

/** API Gateway, with the admin API and the tenant API on one loopback port. */
export async function startGateway(
  port: number,
  invoke: Invoke,
): Promise<{ url: string; stop(): Promise<void> }> {
  async function answer(request: IncomingMessage): Promise<unknown> {
    const event = toEvent(request, await readBody(request, MAX_PAYLOAD_BYTES, tooLarge));
    if (Buffer.byteLength(JSON.stringify(event)) > MAX_PAYLOAD_BYTES) throw tooLarge();
    const target = targetOf(event);
    if (target !== 'handler') refuseWebPages(event);
    return invoke(target, event);
  }

  const server = createServer({ keepAliveTimeout: 60_000 }, (request, response) => {
    answer(request)
      .then((result) => send(response, result))
      .catch((error: unknown) => {
        const failure = new TenancyError('internal_error', `The function failed. ${messageOf(error)}`);
        response.getHeaderNames().forEach((name) => response.removeHeader(name));
        send(response, problemResponse(error instanceof TenancyError ? error : failure));
      });
  });
  return { url: `http://${LOOPBACK}:${await listenAtChosen(server, port)}`, stop: () => close(server) };
}

function targetOf({ rawPath, requestContext }: APIGatewayProxyEventV2): Target {
  if (rawPath === '/admin/tenants' && requestContext.http.method === 'POST') return 'register';
  return /^\/admin(\/|$)/.test(rawPath) ? 'admin' : 'handler';
}

/**
 * The local admin API checks no signature, so without this any site open in the developer's browser could
 * call it.
 */
function refuseWebPages({ headers }: APIGatewayProxyEventV2): void {
  const { host, origin, 'sec-fetch-site': site = 'none' } = headers;
  if (isLocalHost(host) && origin === undefined && site === 'none') return;
  throw new TenancyError(
    'tenant_forbidden',
    'The local admin API answers only at 127.0.0.1 or localhost, and never to a web page.',
  );
}

const tooLarge = () => new TenancyError('request_too_large', 'Lambda takes requests of up to 6 MB.');

function send(response: ServerResponse, result: unknown): void {
  const { statusCode = 200, headers = {}, cookies, body = '', isBase64Encoded } = structured(result);
  if (typeof body !== 'string') throw new Error('The body of its answer must be a string.');
  if (!Number.isInteger(statusCode) || statusCode < 200 || statusCode > 599) {
    throw new Error('The statusCode of its answer must be a number from 200 to 599.');
  }
  if (Buffer.byteLength(body) > MAX_PAYLOAD_BYTES) throw new Error('Lambda gives answers of up to 6 MB.');

  response.statusCode = statusCode;
  if (body) response.setHeader('content-type', 'text/plain; charset=utf-8');
  for (const [name, value] of Object.entries(headers)) {
    if (!/^(content-length|transfer-encoding)$/i.test(name)) response.setHeader(name, String(value));
  }
  if (cookies) response.setHeader('set-cookie', cookies);
  response.end(Buffer.from(body, isBase64Encoded ? 'base64' : 'utf8'));
}

/** A result with no `statusCode` is itself the body. */
function structured(result: unknown): Result {
  if (result && typeof result === 'object' && 'statusCode' in result) {
    return Object.fromEntries(Object.entries(result).filter(([, value]) => value !== null));
  }
  const body = typeof result === 'string' ? result : JSON.stringify(result);
  return { headers: { 'content-type': 'application/json' }, body };
}
