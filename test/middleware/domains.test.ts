import middy from '@middy/core';
import httpErrorHandler from '@middy/http-error-handler';
import { trustHeader } from '../../lib/index.ts';
import { httpEvent, lambdaContext, refusal, serve } from '../support/lambda.ts';
import { useTenants } from '../support/routing.ts';

const world = useTenants();
let foo, bar, books;

beforeAll(async () => {
  foo = await world.add({ domains: ['foo.test', 'foo'] });
  bar = await world.add({ domains: ['bar.test'] });
  books = await world.add({ domains: ['xn--bcher-kva.test'] });
});

function whoami(settings?) {
  const tenancy = world.tenancy(settings);
  return { tenancy, invoke: serve(tenancy, () => tenancy.where()) };
}

test('letter case, spaces, a port, a final dot and Unicode all name one tenant', async () => {
  const { invoke } = whoami();
  for (const domain of [
    'FOO.Test',
    '  foo.test\t',
    'foo.test:8443',
    'foo.test.',
    'Foo.test.:443',
    'ｆｏｏ。test',
  ]) {
    expect([domain, await invoke(domain)]).toEqual([domain, foo.db]);
  }
  for (const domain of ['bücher.test', 'BÜCHER.test', 'bu\u0308cher.test', 'XN--BCHER-KVA.test']) {
    expect([domain, await invoke(domain)]).toEqual([domain, books.db]);
  }
});

test('a name made of two known domains is unknown', async () => {
  const { invoke } = whoami();
  for (const domain of ['foo.bar.test', 'www.foo.test', 'test']) {
    expect(refusal(await invoke(domain))).toBe('404 tenant_unknown');
  }
});

test('after a good request, no header and an unknown domain are refused and touch no database', async () => {
  const relay = await world.relay();
  const tenant = await world.add({ port: relay.port });
  const { invoke } = whoami();
  expect(await invoke(tenant.domain)).toBe(tenant.db);
  const { chunks } = relay;

  expect(refusal(await invoke(httpEvent()))).toBe('400 tenant_missing');
  expect(refusal(await invoke(' '))).toBe('400 tenant_missing');
  expect(refusal(await invoke('nobody.test'))).toBe('404 tenant_unknown');
  expect(relay.chunks).toBe(chunks);
});

test('a malformed domain, or a tenant id, is refused without a registry read', async () => {
  const { tenancy, invoke } = whoami();
  const malformed = [
    'foo..test',
    '-foo',
    'foo.test/x',
    'https://foo.test',
    'fo%6f.test',
    'a@foo.test',
    'fo o',
  ];
  for (const domain of [...malformed, 'foo\0', '\u001b[2Jfoo', 'a'.repeat(64), 'a.'.repeat(50_000), foo.id]) {
    const answer = await invoke(domain);
    expect(refusal(answer)).toBe('400 domain_invalid');
    expect(JSON.parse(answer.body).detail).toMatch(/^[ -~…]{1,300}$/);
  }
  expect(tenancy.stats().routes.reads).toBe(0);
});

const eventsWith = {
  'an HTTP API': (...values) => httpEvent({ domain: values.join(',') }),
  'a REST API': (...values) => ({
    httpMethod: 'GET',
    headers: { Domain: values.at(-1) },
    multiValueHeaders: { Domain: values },
  }),
  'a load balancer': (...values) => ({
    httpMethod: 'GET',
    requestContext: { elb: {} },
    multiValueHeaders: { domain: values },
  }),
};

test.each(Object.keys(eventsWith))(
  'from %s, repeats of one tenant resolve and two tenants get 400',
  async (service) => {
    const { invoke } = whoami();
    const event = eventsWith[service];
    expect(await invoke(event('bar.test'))).toBe(bar.db);
    expect(await invoke(event('foo.test', ' FOO.test'))).toBe(foo.db);
    expect(await invoke(event('foo.test', 'foo'))).toBe(foo.db);
    for (const pair of [
      ['foo.test', 'bar.test'],
      ['foo.test', 'nobody.test'],
      ['nobody.test', 'foo.test'],
    ]) {
      expect(refusal(await invoke(event(...pair)))).toBe('400 tenant_ambiguous');
    }
  },
);

test('null headers mean a missing tenant', async () => {
  const { invoke } = whoami();
  for (const event of [
    { httpMethod: 'GET', headers: null, multiValueHeaders: null },
    httpEvent({ domain: null }),
  ]) {
    expect(refusal(await invoke(event))).toBe('400 tenant_missing');
  }
});

test('a load balancer with multi-value headers is answered in kind', async () => {
  const answer = await whoami().invoke(eventsWith['a load balancer']('nobody.test'));
  expect(answer.headers).toBeUndefined();
  expect(answer.multiValueHeaders).toMatchObject({
    'content-type': ['application/problem+json'],
    vary: ['domain'],
  });
});

test("a browser's preflight is allowed with no registry read, and never reaches the handler", async () => {
  const { tenancy, invoke } = whoami();
  const options = { requestContext: { http: { method: 'OPTIONS' } } };
  expect(await invoke(httpEvent({ 'access-control-request-method': 'POST' }, options))).toMatchObject({
    statusCode: 204,
  });
  expect(refusal(await invoke(httpEvent({}, options)))).toBe('400 tenant_missing');
  expect(tenancy.stats().routes.reads).toBe(0);
});

test('answers and refusals vary on the tenant header, and the handler’s own object is left alone', async () => {
  const constant = Object.freeze({ statusCode: 200, headers: Object.freeze({ Vary: 'Origin' }) });
  const invoke = serve(world.tenancy(), async () => constant);
  expect((await invoke('foo.test')).headers).toEqual({ Vary: 'Origin, domain' });
  expect((await invoke('nobody.test')).headers).toMatchObject({
    vary: 'domain',
    'cache-control': 'no-store',
  });
});

test('each status has its answer', async () => {
  const tenant = await world.register(['status.test'], foo.database);
  const answerWhen = (status) => tenant.change({ status }).then(() => whoami().invoke('status.test'));
  expect(refusal(await answerWhen('suspended'))).toBe('403 tenant_suspended');
  expect(refusal(await answerWhen('deleted'))).toBe('404 tenant_unknown');
  const answer = await answerWhen('provisioning');
  expect(answer.headers).toMatchObject({ 'retry-after': '1', 'content-type': 'application/problem+json' });
  expect(JSON.parse(answer.body)).toEqual({
    type: 'about:blank',
    title: 'Service Unavailable',
    status: 503,
    code: 'tenant_unavailable',
    detail: 'The database of status.test is still being prepared.',
  });
});

test("Middy's error handler reads the status of a refusal", async () => {
  const tenancy = world.tenancy();
  const chain = middy(() => tenancy.where())
    .use(httpErrorHandler({ logger: false }))
    .use(tenancy.middleware({ authorize: trustHeader() }));
  const answer = await tenancy.scope(chain)(httpEvent({ domain: 'nobody.test' }), lambdaContext());
  expect(answer).toMatchObject({ statusCode: 404, body: 'No tenant is registered as "nobody.test".' });
});

test('without tenancy.scope the middleware says what to add', async () => {
  const tenancy = world.tenancy();
  const chain = middy(() => tenancy.where()).use(tenancy.middleware({ authorize: trustHeader() }));
  await expect(chain(httpEvent({ domain: 'foo.test' }), lambdaContext())).rejects.toThrow('tenancy.scope(');
});

test('the handler sees the tenant, and nothing of its database', async () => {
  const tenancy = world.tenancy();
  const [onContext, current] = await serve(tenancy, async (_, { tenant }) => [tenant, tenancy.current()])(
    'foo',
  );
  expect(onContext).toEqual({
    id: foo.id,
    domains: ['foo.test', 'foo'],
    name: 'foo.test',
    sandbox: false,
    metadata: {},
  });
  expect(current).toBe(onContext);
  expect(() => current.domains.push('bar.test')).toThrow();
  expect(() => tenancy.current()).toThrow('No tenant is current');
});
