import { generateKeyPairSync, X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { connect } from 'node:net';
import { rootCertificates } from 'node:tls';
import fc from 'fast-check';
import { createAdminHandler, createRegisterHandler } from '../../lib/admin-api/index.ts';
import { ROUTES } from '../../lib/admin-api/routes.ts';
import { rethrowOutage } from '../../lib/control/outage.ts';
import { afterTest, intercept, newFleet, refusal, times } from '../control/support.ts';
import { lambdaContext, startFleet } from '../support/fleet.ts';
import { freePort, startServers } from '../support/servers.ts';

const login = { host: '127.0.0.1', port: 1, database: 'd', user: 'u', password: 's3cret-pw' };
const eventOf = (method, path, body?) => ({
  version: '2.0',
  requestContext: { http: { method, path } },
  body,
});
const inBase64 = (bytes: Buffer) => ({ body: bytes.toString('base64'), isBase64Encoded: true });

test('a registration answers 201 with a spare and 202 without, and a retry gets the same answer', async () => {
  const fleet = await newFleet({ spares: 1 });
  const withKey = { headers: { 'idempotency-key': 'signup-1' } };

  const first = await fleet.http('POST', '/admin/tenants', { domain: 'acme' }, withKey);
  const second = await fleet.http('POST', '/admin/tenants', { domain: 'globex' });

  expect(first).toMatchObject({ status: 201, headers: { location: `/admin/tenants/${first.body.id}` } });
  expect(second).toMatchObject({
    status: 202,
    body: { status: 'provisioning', pending: true, database: null },
  });
  expect(await fleet.http('POST', '/admin/tenants', { domain: 'acme' }, withKey)).toEqual(first);
  expect((await fleet.http('GET', first.headers.location)).body).toEqual(first.body);
});

test('tenants are listed a page at a time, each once, and by status', async () => {
  const fleet = await newFleet();
  const ids = await Promise.all(
    times(6, async (i) => (await fleet.control.register({ domain: `t${i}` })).id),
  );
  await fleet.control.delete(ids[4]);
  async function pages(search) {
    const found = [];
    for (let cursor = ''; cursor !== undefined;) {
      const { body } = await fleet.http('GET', `/admin/tenants?${search}&cursor=${cursor}`);
      found.push(body.items.map(({ id }) => id));
      cursor = body.cursor;
    }
    return found;
  }

  expect(await pages('limit=3')).toEqual([ids.toSorted().slice(0, 3), ids.toSorted().slice(3)]);
  expect((await pages('limit=2&status=deleted')).flat()).toEqual([ids[4]]);
});

describe('bad input', () => {
  let fleet;
  beforeAll(async () => {
    fleet = await startFleet();
    await fleet.control.register({ domain: 'acme' });
  });
  afterAll(() => fleet.stop());

  const REGISTER = 'POST /admin/tenants';
  const adoption = (change) => ({ domain: 'b', database: { ...login, ...change } });
  const cursorOf = (text) => Buffer.from(text).toString('base64url');
  const { privateKey } = generateKeyPairSync('ed25519');

  test.each([
    ['no body', REGISTER, undefined, 400, 'request_invalid', 'domain: Required'],
    ['broken JSON', REGISTER, '{"password": s3cret-pw', 400, 'request_invalid', 'not valid JSON'],
    ['a trailing comma', REGISTER, '{"name": "s3cret",}', 400, 'request_invalid', 'trailing comma'],
    ['a list for a body', REGISTER, '[]', 400, 'request_invalid', 'expected object'],
    ['null for a body', REGISTER, 'null', 400, 'request_invalid', 'expected object'],
    ['two domains', REGISTER, { domain: ['a', 'b'] }, 400, 'request_invalid', 'domain'],
    ['an empty domain', REGISTER, { domain: '' }, 400, 'domain_invalid', 'not a domain'],
    ['a URL for a domain', REGISTER, { domain: 'https://a.com/' }, 400, 'domain_invalid', 'a.com'],
    ['an id for a domain', REGISTER, { domain: `t_${'0'.repeat(20)}` }, 400, 'domain_invalid', 't_0'],
    ['a misspelt field', REGISTER, { domain: 'b', sandbx: true }, 400, 'request_invalid', '"sandbx"'],
    ['a long name', REGISTER, { domain: 'b', name: 'n'.repeat(201) }, 400, 'request_invalid', '200'],
    ['a blank name', REGISTER, { domain: 'b', name: '  ' }, 400, 'request_invalid', 'name'],
    ['an escape in a name', REGISTER, { domain: 'b', name: '\x1b[2J' }, 400, 'request_invalid', 'control'],
    ['half a character', REGISTER, { domain: 'b', name: '\ud83d' }, 400, 'request_invalid', 'name'],
    ['a huge body', REGISTER, { domain: 'b', name: 'é'.repeat(33_000) }, 413, 'request_too_large', '65536'],
    ['a taken domain', REGISTER, { domain: 'ACME' }, 409, 'domain_taken', 'acme'],
    ['an unknown tenant', 'GET /admin/tenants/nobody', undefined, 404, 'tenant_unknown', 'nobody'],
    ['a broken escape', 'GET /admin/tenants/%E0%A4%A', undefined, 400, 'domain_invalid', '%E0'],
    ['an unknown route', 'PUT /admin/tenants/acme', undefined, 404, 'not_found', 'PUT'],
    ['an unknown option', 'DELETE /admin/tenants/acme?dryRun=1', undefined, 400, 'request_invalid', 'dryRun'],
    ['a body where none is taken', 'DELETE /admin/tenants/acme', { keep: 1 }, 400, 'request_invalid', 'keep'],
    ['a page too large', 'GET /admin/tenants?limit=1001', undefined, 400, 'request_invalid', '1000'],
    ['a word for a limit', 'GET /admin/tenants?limit=all', undefined, 400, 'request_invalid', 'limit'],
    [
      'a made-up cursor',
      `GET /admin/tenants?cursor=${cursorOf('{"pk":"spare"}')}`,
      undefined,
      400,
      'request_invalid',
      'cursor',
    ],
    [
      'a reserved schema',
      'PUT /admin/tenants/acme/schemas/public',
      undefined,
      400,
      'request_invalid',
      'reserved',
    ],
    [
      'a reserved source',
      'PUT /admin/sources/primary',
      { members: [login] },
      400,
      'request_invalid',
      'reserved',
    ],
    ['an empty group', 'PUT /admin/sources/root', { members: [] }, 400, 'request_invalid', 'members'],
    ['an unknown cluster', 'POST /admin/clusters/mars/close', undefined, 404, 'not_found', 'main'],
    [
      'a path for a host',
      'POST /admin/adoptions',
      adoption({ host: '/no/such' }),
      400,
      'request_invalid',
      'database.host',
    ],
    [
      'a port in the host',
      'POST /admin/adoptions',
      adoption({ host: 'localhost:1' }),
      400,
      'request_invalid',
      'database.host',
    ],
    [
      'a name PostgreSQL would cut',
      'POST /admin/adoptions',
      adoption({ database: 'é'.repeat(32) }),
      400,
      'request_invalid',
      '63 bytes',
    ],
    [
      'text for a certificate',
      'POST /admin/adoptions',
      adoption({ ca: 'ca.pem' }),
      400,
      'request_invalid',
      'PEM',
    ],
    [
      'a key with the certificate',
      'POST /admin/adoptions',
      adoption({ ca: `${rootCertificates[0]}\n${privateKey.export({ type: 'pkcs8', format: 'pem' })}` }),
      400,
      'request_invalid',
      'private key',
    ],
  ])('%s is refused by name and changes nothing', async (_, request, body, status, code, cause) => {
    await fleet.takeEvents();

    const answer = await fleet.http(...request.split(' '), body);

    expect(answer).toMatchObject({
      status,
      headers: { 'content-type': 'application/problem+json' },
      body: { status, code, detail: expect.stringContaining(cause) },
    });
    expect(JSON.stringify([answer, fleet.logs])).not.toContain('s3cret');
    expect(await fleet.takeEvents()).toEqual([]);
  });

  test('a body saved with a byte order mark, in UTF-16 or with CRLF is read as a clean one; Latin-1 is refused', async () => {
    const json = (domain) => `{\r\n "domain": "${domain}",\r\n "name": "Café"\r\n}\r\n`;
    const saved = [
      Buffer.from(`\ufeff${json('utf8')}`),
      Buffer.from(`\ufeff${json('le')}`, 'utf16le'),
      Buffer.from(`\ufeff${json('be')}`, 'utf16le').swap16(),
      Buffer.from(json('latin'), 'latin1'),
    ];

    const answers = await Promise.all(
      saved.map((bytes) => fleet.http('POST', '/admin/tenants', '', inBase64(bytes))),
    );

    expect(answers.map(({ body }) => body.name ?? body.code)).toEqual([
      'Café',
      'Café',
      'Café',
      'request_invalid',
    ]);
  });

  test('a certificate is taken with a byte order mark, CRLF or a comment before it, and stored clean', async () => {
    const pem = new X509Certificate(rootCertificates[0]).toString();
    for (const ca of [`\ufeff${pem}`, pem.replaceAll('\n', '\r\n'), `subject=Example\n${pem}\n\n`]) {
      expect(await fleet.http('PUT', '/admin/sources/root', { members: [{ ...login, ca }] })).toMatchObject({
        status: 200,
      });
      expect((await fleet.items('source#root'))[0].members[0].ca).toBe(pem);
    }
  });

  test('a Unicode domain in a path is found, whether or not the gateway decoded it', async () => {
    const { id } = await fleet.control.register({ domain: 'bücher.de' });

    for (const spelling of ['b%C3%BCcher.de', 'bücher.de']) {
      expect((await fleet.http('GET', `/admin/tenants/${spelling}`)).body.id).toBe(id);
    }
  });

  test('no path, query or body gives a 500', async () => {
    const text = fc.oneof(
      fc.string({ unit: 'binary', minLength: 1 }),
      fc.constantFrom('acme', 'main', '__proto__', 'x'.repeat(3000)),
    );
    const value = fc.oneof(text, fc.jsonValue({ maxDepth: 2 }), fc.constantFrom(login, [login], true, 1e21));
    const fields =
      'domain name cluster sandbox lifetimeSeconds database members password baseline maxFailures metadata limits reason tenant';
    const body = fc.dictionary(fc.constantFrom(...fields.split(' ')), value, { maxKeys: 2 });
    const query = fc.dictionary(
      fc.constantFrom(...'limit cursor status search sort cluster type days'.split(' ')),
      text,
      { maxKeys: 1 },
    );

    await fc.assert(
      fc.asyncProperty(
        fc.constantFrom(...Object.values(ROUTES)),
        text,
        body,
        query,
        async (route, param, json, search) => {
          const path = route.path
            .replace('{tenant}/', 'acme/')
            .replace(/\{\w+\}/, () => encodeURIComponent(param));
          const more = {
            queryStringParameters: route.query && search,
            headers: { 'idempotency-key': param },
          };
          const asked = fleet.http(route.method, path, route.body && json, more);
          const { status } = await (route.asksWorker ? fleet.answered(asked) : asked);
          expect(status).toBeLessThan(500);
        },
      ),
      { seed: 20, numRuns: 250 },
    );
  });
});

describe('a registry that cannot answer', () => {
  const UNAVAILABLE = {
    statusCode: 503,
    headers: { 'retry-after': '1' },
    body: expect.stringContaining('tenant_unavailable'),
  };
  const registration = eventOf('POST', '/admin/tenants', '{"domain":"acme"}');

  test.each(['ProvisionedThroughputExceededException', 'ThrottlingException', 'RequestLimitExceeded'])(
    'because of %s gives 503 with Retry-After, not 404 or 500',
    async (fault) => {
      const fleet = await newFleet();
      const env = await intercept(fleet.env, () => refusal(fault));

      const answers = await Promise.all([
        createRegisterHandler(env, fleet.telemetry)(registration, lambdaContext()),
        createAdminHandler(env, fleet.telemetry)(eventOf('GET', '/admin/tenants/acme'), lambdaContext()),
      ]);
      expect(answers).toMatchObject([UNAVAILABLE, UNAVAILABLE]);
    },
  );

  test('because it is failing, or not deployed yet, gives 503', async () => {
    const { env, telemetry } = await newFleet();
    const failing = await intercept(env, () => ({ ...refusal('InternalServerError'), status: 500 }));
    const undeployed = await startServers();
    afterTest(undeployed.stop);

    for (const broken of [failing, undeployed.env]) {
      expect(await createRegisterHandler(broken, telemetry)(registration, lambdaContext())).toMatchObject(
        UNAVAILABLE,
      );
    }
  });

  // Inside Jest the SDK wraps a socket's error and loses its code, so a real one is handed over directly.
  test('because it refuses connections counts as unavailable', async () => {
    const [refused] = await once(connect(await freePort(), '127.0.0.1'), 'error');

    expect(() => rethrowOutage(refused)).toThrow(expect.objectContaining({ code: 'tenant_unavailable' }));
  });

  test('because of a missing permission gives 500, with the cause in the log only', async () => {
    const fleet = await newFleet();
    const env = await intercept(fleet.env, () => refusal('AccessDeniedException'));

    const answer = await createRegisterHandler(env, fleet.telemetry)(registration, lambdaContext());

    expect(answer.statusCode).toBe(500);
    expect(answer.body).not.toContain('AccessDenied');
    expect(fleet.logs).toMatchObject([
      { level: 'error', requestId: 'request', error: 'AccessDeniedException' },
    ]);
    expect(fleet.metrics.filter(({ name }) => name.endsWith('Errors'))).toEqual([
      { name: 'ApiErrors', value: 1 },
    ]);
  });
});
