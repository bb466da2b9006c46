import type { APIGatewayProxyEventV2, Context } from 'aws-lambda';
import { createAdminHandler } from '../../admin-api/index.ts';
import type { Env } from '../../model/env.ts';
import type { Telemetry } from '../../model/telemetry.ts';
import type { Exchange } from './client.ts';

/** The admin API without HTTP. The answer to a request that failed points to the log, which is `note`. */
export function inProcess(env: Env, note: (line: string) => void): Exchange {
  const error: Telemetry['log']['error'] = (message, fields) => note(`${message}: ${String(fields?.error)}`);
  const handler = createAdminHandler(env, { log: { info() {}, warn() {}, error }, meter() {} });
  return async ({ method, url: { pathname: path, searchParams }, headers, body }) => {
    const queryStringParameters = Object.fromEntries(searchParams);
    const event = {
      version: '2.0',
      rawPath: path,
      headers,
      queryStringParameters,
      body,
      requestContext: { http: { method, path } },
    };
    const answer = await handler(event as APIGatewayProxyEventV2, { awsRequestId: 'here' } as Context);
    return { status: answer.statusCode, text: answer.body, retryAfterMs: 0 };
  };
}
