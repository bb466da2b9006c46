import { z } from 'zod';
import { reasonInput } from '../control/author.ts';
import { registrationOptions } from '../control/tenants/register.ts';
import { ANSWERS } from './answers.ts';
import type { AdminRoute } from './http.ts';
import { MAX_BODY_BYTES } from './request.ts';
import { ROUTES } from './routes.ts';

const refTo = (name: string) => `#/components/schemas/${name}`;

/** The contents of `openapi.json`. After changing a route, write it again with `node scripts/openapi.ts`. */
export function openApiDocument() {
  const paths: Record<string, Record<string, object>> = {};
  for (const [name, route] of Object.entries<AdminRoute>(ROUTES)) {
    (paths[route.path] ??= {})[route.method.toLowerCase()] = {
      operationId: name,
      summary: route.summary,
      parameters: parametersOf(route),
      requestBody: bodyOf(route),
      responses: responsesOf(route),
    };
  }
  return {
    openapi: '3.1.0',
    info: { title: 'tenantdb admin API', version: '1', license: { name: 'MIT', identifier: 'MIT' } },
    servers: [{ url: 'http://127.0.0.1:3000', description: 'The local stack, which needs no signature.' }],
    security: [{ iam: [] }],
    paths,
    components: {
      securitySchemes: {
        iam: {
          type: 'apiKey',
          in: 'header',
          name: 'Authorization',
          description: 'AWS Signature Version 4, for the service execute-api.',
        },
      },
      responses: {
        Invalid: problem('request_invalid or domain_invalid.'),
        Missing: problem(
          'tenant_unknown, or not_found for a backup, a cluster, a rollout or a forgotten database.',
        ),
        TooLarge: problem(`request_too_large: the body has more than ${MAX_BODY_BYTES} bytes.`),
        Unavailable: {
          ...problem('tenant_unavailable: the registry is busy or out of reach.'),
          headers: { 'Retry-After': { schema: { type: 'integer' }, description: 'In seconds.' } },
        },
      },
      schemas: namedSchemas(),
    },
  };
}

function bodyOf({ method, body }: AdminRoute) {
  if (!hasReasonInBody(method)) return undefined;
  const [own, reason] = [body && inputSchema(body), inputSchema(reasonInput)];
  const schema = { ...reason, ...own, properties: { ...own?.properties, ...reason.properties } };
  return { required: body?.safeParse({}).success === false, content: { 'application/json': { schema } } };
}

/** OpenAPI frowns on a body with DELETE, so there it is described as a query parameter. */
const hasReasonInBody = (method: AdminRoute['method']) => method !== 'GET' && method !== 'DELETE';

function parametersOf(route: AdminRoute) {
  const inPath = [...route.path.matchAll(/\{(\w+)\}/g)].map(([, name]) => ({
    name,
    in: 'path',
    required: true,
    description: name === 'tenant' ? 'A domain or an id.' : undefined,
    schema: { type: 'string' },
  }));
  const query = route.method === 'DELETE' ? reasonInput : route.query;
  const inQuery = Object.entries<z.ZodType>(query?.shape ?? {}).map(([name, field]) => ({
    name,
    in: 'query',
    schema: inputSchema(field),
  }));
  const key = {
    name: 'Idempotency-Key',
    in: 'header',
    description: 'For 24 hours, the same request with the same key gets the first answer.',
    schema: inputSchema(registrationOptions.shape.idempotencyKey),
  };
  return [...inPath, ...inQuery, ...(route.takesIdempotencyKey ? [key] : [])];
}

function responsesOf({ path, body, statuses, answer, conflicts = [], asksWorker }: AdminRoute) {
  const content = answer && { 'application/json': { schema: answerSchema(answer) } };
  const shared = (name: string) => ({ $ref: `#/components/responses/${name}` });
  return {
    ...Object.fromEntries(
      Object.entries(statuses).map(([status, description]) => [status, { description, content }]),
    ),
    400: shared('Invalid'),
    404: /\{(tenant|id)\}/.test(path) ? shared('Missing') : undefined,
    409: conflicts.length > 0 ? problem(`${conflicts.join(' or ')}.`) : undefined,
    413: body && shared('TooLarge'),
    503: shared('Unavailable'),
    504: asksWorker && problem('no_answer: the worker failed, or took more than 20 s.'),
  };
}

const problem = (description: string) => ({
  description,
  content: { 'application/problem+json': { schema: { $ref: refTo('Problem') } } },
});

function tidy({ jsonSchema }: { jsonSchema: z.core.JSONSchema.BaseSchema }): void {
  if (jsonSchema.format === 'date-time') delete jsonSchema.pattern;
  if (jsonSchema.maximum === Number.MAX_SAFE_INTEGER) delete jsonSchema.maximum;
}

function inputSchema(input: z.ZodType) {
  const { $schema, ...schema } = z.toJSONSchema(input, { io: 'input', override: tidy });
  return schema;
}

function tidyAnswer(context: Parameters<typeof tidy>[0]): void {
  tidy(context);
  // Later versions may add fields, which must not break a generated client.
  delete context.jsonSchema.additionalProperties;
}

/** A reference if it is one of `ANSWERS`, and otherwise the schema itself. */
function answerSchema(answer: z.ZodType) {
  const [name] = Object.entries(ANSWERS).find(([, named]) => named === answer) ?? [];
  if (name) return { $ref: refTo(name) };
  const { $schema, ...schema } = z.toJSONSchema(answer, { override: tidyAnswer });
  return schema;
}

function namedSchemas() {
  const registry = z.registry<{ id: string }>();
  for (const [id, answer] of Object.entries(ANSWERS)) registry.add(answer, { id });
  const { schemas } = z.toJSONSchema(registry, { uri: refTo, override: tidyAnswer });
  return Object.fromEntries(
    Object.entries(schemas).map(([name, { $schema, $id, ...schema }]) => [name, schema]),
  );
}
