import middy from '@middy/core';
import httpRouter, { type Method } from '@middy/http-router';
import type { APIGatewayProxyEventV2 as Event, Context } from 'aws-lambda';
import { z } from 'zod';
import { takeReason } from '../control/author.ts';
import type { TenantDetails } from '../control/index.ts';
import type { Methods, openControl } from '../control/methods.ts';
import { parse } from '../control/validation.ts';
import { type ErrorCode, messageOf, quote, TenancyError } from '../model/errors.ts';
import { type HttpResponse, problemResponse } from '../model/problem.ts';
import type { Meter, Telemetry } from '../model/telemetry.ts';
import { bodyOf, headerOf, paramOf, queryOf } from './request.ts';

/** A route, with all that `openapi.json` says about it. */
export interface AdminRoute {
  method: Method;
  /** A `{tenant}` in it is looked up before `run` is called, unless the route `takesUnknownTenant`. */
  path: string;
  takesUnknownTenant?: boolean;
  summary: string;
  /** The schemas that the operation checks its input with. A route without one refuses any such input. */
  body?: z.ZodType;
  query?: z.ZodObject;
  takesIdempotencyKey?: boolean;
  /** The status of a success, and what it means. Only a route that `createsTenant` can have two. */
  statuses: Record<number, string>;
  /** The shape of what `run` resolves to: one of `ANSWERS`, or any other schema. */
  answer?: z.ZodType;
  /** The codes of its 409s. */
  conflicts?: ErrorCode[];
  /** It waits for the worker's answer, and is 504 without one. */
  asksWorker?: boolean;
  /** `run` resolves to a new tenant. The answer has its `Location`, and is 202 while it is provisioning, else 201. */
  createsTenant?: boolean;
  run(call: Call): Promise<object | void>;
}

export const OK = { 200: 'Done.' };
export const ACCEPTED = { 202: 'Stored. The worker carries it out.' };
export const NO_CONTENT = { 204: 'It is gone.' };

/** What a route's `run` is given. */
export interface Call {
  /** Its changes are recorded under the caller's name, with the request's `reason`. */
  control: Methods;
  /** The id of the tenant that the path names. */
  tenant: string;
  param: (name: string) => string;
  header: (name: string) => string | undefined;
  /** Not checked yet: each operation checks its own input. */
  body: never;
  query: never;
  meter: Meter;
}

/** Lambda's context, with the tenant's id for the log once it is known. */
type RequestContext = Context & { tenantId?: string };

const nothing = z.strictObject({});

/** A Lambda handler that serves these routes, and answers every error as an RFC 9457 problem. */
export function serveRoutes(
  routes: AdminRoute[],
  { by }: ReturnType<typeof openControl>,
  { log, meter }: Telemetry,
) {
  async function serve(route: AdminRoute, event: Event, context: RequestContext): Promise<HttpResponse> {
    const { body, query, reason } = inputOf(route, event);
    const control = by({ actor: callerOf(event), reason });
    if (!route.body) parse(nothing, body);
    if (!route.query) parse(nothing, query);
    if (route.path.includes('{tenant}') && !route.takesUnknownTenant)
      context.tenantId = (await control.get(paramOf(event, 'tenant'))).id;

    const result = await route.run({
      control,
      tenant: context.tenantId ?? '',
      param: (name) => paramOf(event, name),
      header: (name) => headerOf(event, name),
      body,
      query,
      meter,
    });
    const answer = result ?? undefined;
    const created = route.createsTenant ? (answer as TenantDetails) : undefined;
    const status = statusOf(route, created);
    if (created || route.takesUnknownTenant) context.tenantId = (answer as Partial<TenantDetails>).id;
    if (route.method !== 'GET') log.info('Request accepted', { ...logFields(event, context), status });
    return {
      statusCode: status,
      headers: {
        'cache-control': 'no-store',
        ...(answer && { 'content-type': 'application/json' }),
        ...(created && { location: `/admin/tenants/${created.id}` }),
      },
      body: answer ? JSON.stringify(answer) : '',
    };
  }

  function refuse(error: unknown, event: Event, context: RequestContext): HttpResponse {
    const problem =
      error instanceof TenancyError && error.expose
        ? error
        : new TenancyError(
            'internal_error',
            `The request failed. The log has the cause, under request id ${context.awsRequestId}.`,
            { cause: error },
          );
    const fields = { ...logFields(event, context), status: problem.statusCode, code: problem.code };
    if (problem.statusCode < 500) {
      log.info('Request refused', fields);
    } else {
      log.error('Request failed', { ...fields, error: messageOf(problem.cause ?? problem) });
      meter('ApiErrors', 1);
    }
    return problemResponse(problem);
  }

  const router = httpRouter<Event, HttpResponse>({
    routes: routes.map((route) => ({
      method: route.method,
      path: route.path,
      handler: (event: Event, context: RequestContext) => serve(route, event, context),
    })),
    notFoundResponse: ({ method, path }) => {
      throw new TenancyError('not_found', `There is no route ${quote(`${method} ${path}`)}.`);
    },
  });
  const handler = middy<Event, HttpResponse>()
    .onError(({ error, event, context }) => refuse(error, event, context))
    .handler(router);
  return (event: Event, context: Context): Promise<HttpResponse> => handler(event, { ...context });
}

function statusOf({ statuses }: AdminRoute, created?: TenantDetails): number {
  if (created) return created.status === 'provisioning' ? 202 : 201;
  return Number(Object.keys(statuses)[0]);
}

/** A change can have its reason in the query too, since some clients send no body with DELETE. */
function inputOf({ method }: AdminRoute, event: Event) {
  const given = [bodyOf(event) as never, queryOf(event) as never] as const;
  if (method === 'GET') return { body: given[0], query: given[1] };
  const [[inBody, body], [inQuery, query]] = [takeReason(given[0]), takeReason(given[1])];
  return { body, query, reason: inBody ?? inQuery };
}

/** The ARN whose signature API Gateway has checked. */
const callerOf = ({ requestContext }: Event) =>
  (requestContext as { authorizer?: { iam?: { userArn?: string } } }).authorizer?.iam?.userArn;

function logFields(event: Event, { tenantId, awsRequestId }: RequestContext) {
  const { method, path } = event.requestContext.http;
  return { tenantId, requestId: awsRequestId, method, path, caller: callerOf(event) };
}
