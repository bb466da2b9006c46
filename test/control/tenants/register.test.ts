import { createControl } from '../../../lib/control/index.ts';
import { DAY_MS } from '../../../lib/model/time.ts';
import { readRoute } from '../../../lib/registry/routes.ts';
import { readSpares } from '../../../lib/registry/spares.ts';
import { query } from '../../support/servers.ts';
import { cancellation, intercept, newFleet, refusal, times, travel, typesOf } from '../support.ts';

/** Cancels every third transaction for a conflict or for throttling, and throttles every tenth other call. */
async function strainedControl({ env }) {
  const faults = { transactions: 0, others: 0 };
  const throttled = new Set<string>();
  const strained = await intercept(env, (call) => {
    if (call.operation === 'TransactWriteItems') {
      const turn = faults.transactions++ % 6;
      if (turn % 3 === 0) return cancellation(call, turn === 0 ? 'TransactionConflict' : 'ThrottlingError');
      return call.forward();
    }
    // Each read once only, so that the SDK's three attempts always suffice.
    const read = JSON.stringify(call.input);
    if (++faults.others % 10 !== 0 || throttled.has(read)) return call.forward();
    throttled.add(read);
    return refusal('ProvisionedThroughputExceededException');
  });
  return createControl({ env: strained });
}

test('a registration takes a spare, is routable at once, and the stock is refilled', async () => {
  const fleet = await newFleet({ spares: 2 });
  const before = (await readSpares(fleet.table)).map(({ database }) => database.name);

  const tenant = await fleet.control.register({ domain: ' Acme.COM. ', name: ' Acme, Inc. ' });

  expect(tenant).toEqual({
    id: expect.stringMatching(/^t_/),
    domains: ['acme.com'],
    name: 'Acme, Inc.',
    metadata: {},
    status: 'active',
    pending: false,
    sandbox: false,
    adopted: false,
    cluster: 'main',
    database: expect.any(String),
    schemaVersion: '001_notes',
    createdAt: expect.any(String),
  });
  expect(before).toContain(tenant.database);
  expect(await readRoute(fleet.table, 'acme.com')).toMatchObject({ id: tenant.id, status: 'active' });
  expect(await fleet.sql('acme.com', 'select current_database(), count(*)::int from notes')).toEqual([
    { current_database: tenant.database, count: 0 },
  ]);
  expect((await fleet.control.status()).spares).toEqual({ ready: 1, target: 2 });

  await fleet.settle();
  expect((await fleet.control.status()).spares).toEqual({ ready: 2, target: 2 });
  expect(typesOf(fleet, tenant.id).sort()).toEqual(['TenantActivated', 'TenantRegistered']);
});

test("one tenant's login cannot enter another's database", async () => {
  const fleet = await newFleet();
  await fleet.register('acme');
  const other = await fleet.register('globex');

  await expect(query(await fleet.urlOf('acme'), 'select 1', [], other.database)).rejects.toMatchObject({
    code: '42501',
  });
});

test.each([20, 5])(
  '20 registrations at once, with %i spares and a strained registry, get 20 databases',
  async (spares) => {
    const fleet = await newFleet({ spares });
    await fleet.configure({ spares: 0 });
    const control = await strainedControl(fleet);

    const answers = await Promise.all(times(20, (i) => control.register({ domain: `tenant-${i}` })));
    expect(answers.filter(({ status }) => status === 'active')).toHaveLength(spares);
    expect(answers.filter(({ status, pending }) => status === 'provisioning' && pending)).toHaveLength(
      20 - spares,
    );

    await Promise.all((await fleet.takeEvents()).map((event) => fleet.deliver(event)));
    const rows = await Promise.all(
      answers.map(({ id }) => fleet.sql(id, 'select current_database() as name')),
    );
    expect(new Set(rows.map(([{ name }]) => name)).size).toBe(20);
    expect(await fleet.control.status()).toMatchObject({
      tenants: { active: 20, provisioning: 0 },
      clusters: [{ databases: 20 }],
      stuck: [],
    });
  },
  120_000,
);

test('one domain, in turn, at once or in other case, makes one tenant and uses one spare', async () => {
  const fleet = await newFleet({ spares: 3 });
  const control = await strainedControl(fleet);

  const spellings = ['bücher.de', 'BÜCHER.de', 'xn--bcher-kva.de', 'bücher.de:443', 'bücher.de.'];
  const outcomes = await Promise.allSettled(spellings.map((domain) => control.register({ domain })));

  expect(outcomes.map((outcome) => outcome.reason?.code ?? 'registered').sort()).toEqual([
    ...times(4, () => 'domain_taken'),
    'registered',
  ]);
  await expect(control.register({ domain: 'Bücher.DE' })).rejects.toMatchObject({ code: 'domain_taken' });
  expect(await fleet.control.status()).toMatchObject({ spares: { ready: 2 }, tenants: { active: 1 } });
  expect(await fleet.takeEvents()).toHaveLength(1);
});

test('a true retry gets the first answer, whether it races the first or comes after the tenant has changed', async () => {
  const fleet = await newFleet({ spares: 2 });
  const control = await strainedControl(fleet);
  const register = (domain) => control.register({ domain }, { idempotencyKey: 'signup-7' });

  const [first, ...racing] = await Promise.all(times(4, () => register('acme')));
  await fleet.control.suspend('acme');

  expect(racing).toEqual([first, first, first]);
  expect(await register('ACME')).toEqual(first);
  expect((await fleet.control.status()).spares.ready).toBe(1);
});

test('an idempotency key is refused for another request, and is free again after a day', async () => {
  const { control } = await newFleet();
  const options = { idempotencyKey: 'signup-7' };
  await control.register({ domain: 'acme' }, options);

  for (const other of [
    { domain: 'globex' },
    { domain: 'acme', name: 'Other' },
    { domain: 'acme', sandbox: true },
  ]) {
    await expect(control.register(other, options)).rejects.toMatchObject({ code: 'idempotency_mismatch' });
  }
  travel(DAY_MS + 1000);
  expect(await control.register({ domain: 'globex' }, options)).toMatchObject({ domains: ['globex'] });
});

test('a refused registration does not use up its idempotency key', async () => {
  const { control } = await newFleet();
  await control.register({ domain: 'acme' });

  await expect(control.register({ domain: 'acme' }, { idempotencyKey: 'k' })).rejects.toMatchObject({
    code: 'domain_taken',
  });
  expect(await control.register({ domain: 'acme2' }, { idempotencyKey: 'k' })).toMatchObject({
    domains: ['acme2'],
  });
});

test('a registration whose reply is lost on the way still makes one tenant', async () => {
  const fleet = await newFleet({ spares: 2 });
  let lost = 0;
  const env = await intercept(fleet.env, async ({ operation, forward }) => {
    const reply = await forward();
    return operation === 'TransactWriteItems' && lost++ === 0
      ? { ...refusal('InternalServerError'), status: 500 }
      : reply;
  });

  expect(await createControl({ env }).register({ domain: 'acme' })).toMatchObject({ status: 'active' });
  expect(lost).toBe(2);
  expect(await fleet.control.status()).toMatchObject({ spares: { ready: 1 }, tenants: { active: 1 } });
});

test('endless conflicts end in tenant_unavailable with nothing changed', async () => {
  const fleet = await newFleet({ spares: 1 });
  const env = await intercept(fleet.env, (call) =>
    call.operation === 'TransactWriteItems' ? cancellation(call, 'TransactionConflict') : call.forward(),
  );

  await expect(createControl({ env }).register({ domain: 'acme' })).rejects.toMatchObject({
    code: 'tenant_unavailable',
  });
  expect(await fleet.control.register({ domain: 'acme' })).toMatchObject({ status: 'active' });
});

test('a spare is not handed out once a newer release has begun, even in the middle of a registration', async () => {
  const fleet = await newFleet({ spares: 1 });
  const env = await intercept(fleet.env, async ({ operation, forward }) => {
    if (operation === 'TransactWriteItems')
      await fleet.release({ '002_tags.sql': 'create table tags (name text);' });
    return forward();
  });

  expect(await createControl({ env }).register({ domain: 'acme' })).toMatchObject({ status: 'provisioning' });

  await fleet.settle();
  expect(await fleet.control.get('acme')).toMatchObject({ status: 'active', schemaVersion: '002_tags' });
  expect(await fleet.sql('acme', 'select * from tags')).toEqual([]);
});

test('registering needs the table and no keyring', async () => {
  const { env } = await newFleet();
  const control = createControl({ env: { ...env, TENANTDB_KEYRING: undefined } });

  expect(await control.register({ domain: 'acme' })).toMatchObject({ domains: ['acme'] });
  expect(() => createControl({ table: 'x' })).toThrow('no option "table"');
});
