import fc from 'fast-check';
import { itemsOf, RESTORES } from '../../worker/restore/support.ts';
import { query } from '../../support/servers.ts';
import { connect, newContainer, newFleet } from '../support.ts';

const limitsOf = async (fleet, tenant) =>
  (
    await fleet.sql(
      tenant,
      "select current_setting('statement_timeout') as timeout, rolconnlimit as connections from pg_roles where rolname = current_user",
    )
  )[0];
const FLEETS = { timeout: '30s', connections: 100 };

test('handlers read the new name and metadata, by domain and by id, and cannot change them', async () => {
  const fleet = await newFleet();
  const [{ id }] = [await fleet.register('acme'), await fleet.register('globex')];
  const { tenancy } = newContainer(fleet, { routeTtlMs: 0 });
  const current = (key) => tenancy.run(key, async () => tenancy.current());
  expect((await current('acme')).metadata).toEqual({});

  const metadata = { plan: 'gold', flags: { beta: ['a'] } };
  const answer = await fleet.http('PATCH', '/admin/tenants/acme', { name: ' Acme Group ', metadata });
  expect(answer).toMatchObject({ status: 200, body: { name: 'Acme Group', metadata, pending: false } });
  for (const key of ['acme', id]) expect(await current(key)).toMatchObject({ name: 'Acme Group', metadata });
  expect((await current('globex')).metadata).toEqual({});
  await expect(current('acme').then(({ metadata }) => metadata.flags.beta.push('b'))).rejects.toThrow(
    /not extensible/,
  );

  expect((await fleet.control.update('acme', { name: 'Acme' })).metadata).toEqual(metadata);
  expect((await fleet.control.update('acme', { metadata: { seats: 2 } })).metadata).toEqual({ seats: 2 });
  expect((await fleet.control.update('acme', { metadata: null })).metadata).toEqual({});
});

test('any JSON comes back as it was, also from a retried registration', async () => {
  const fleet = await newFleet();
  const awkward = [
    '{"__proto__":{"admin":true}}',
    '{"":1e-300}',
    `{"deep":${'['.repeat(100)}${']'.repeat(100)}}`,
    '{"half":"\\ud800\\u0000"}',
  ];
  const random = fc
    .sample(fc.dictionary(fc.string(), fc.jsonValue({ maxDepth: 2 })), { seed: 18, numRuns: 80 })
    .map((value) => JSON.stringify(value))
    .filter((json) => !/e\+|\d{16}/.test(json) && json.length < 1000);
  expect(random.length).toBeGreaterThan(10);

  for (const [index, json] of [...awkward, ...random].entries()) {
    const register = () =>
      fleet.http('POST', '/admin/tenants', `{"domain":"t${index}","metadata":${json}}`, {
        headers: { 'idempotency-key': `k${index}` },
      });
    const answers = [await register(), await register(), await fleet.http('GET', `/admin/tenants/t${index}`)];
    expect(answers.map(({ body }) => JSON.stringify(body.metadata))).toEqual(
      Array(3).fill(JSON.stringify(JSON.parse(json))),
    );
  }
});

test('bad input is refused with its cause, and changes nothing', async () => {
  const fleet = await newFleet();
  const before = await fleet.register('acme', { metadata: { plan: 'gold' } });
  const sized = (bytes) => ({ metadata: { a: 'é'.repeat((bytes - 8) / 2) } });
  for (const [body, cause] of [
    [{}, /Give a name, metadata or limits/],
    [{ reason: 'only this' }, /Give a name/],
    [{ name: ' ' }, /^name:/],
    [{ name: 'a\u001b[2J' }, /control characters/],
    [{ domain: 'other' }, /Unknown field "domain"/],
    [{ metadata: [] }, /metadata: Must be a JSON object/],
    [{ metadata: '{}' }, /metadata: Must be a JSON object/],
    [sized(4098), /4098 bytes as JSON, and the limit is 4096/],
    ['{"metadata":{"account":12345678901234567890}}', /Give it as a string/],
    [{ name: 'New', limits: { connections: 0 } }, /^limits.connections:/],
    [{ limits: { statementTimeoutMs: 2 ** 31 } }, /^limits.statementTimeoutMs:/],
    [{ limits: { idleTimeoutMs: 1 } }, /Unknown field/],
  ]) {
    expect(await fleet.http('PATCH', '/admin/tenants/acme', body)).toMatchObject({
      status: 400,
      body: { detail: expect.stringMatching(cause) },
    });
  }
  expect(await fleet.control.get('acme')).toEqual(before);
  expect((await fleet.http('PATCH', '/admin/tenants/acme', sized(4096))).status).toBe(200);

  await fleet.control.delete('acme');
  await expect(fleet.control.update('acme', { name: 'New' })).rejects.toThrow('Restore it first');
});

test("a warm container gets the tenant's new time limit, and its neighbour keeps the fleet's", async () => {
  const fleet = await newFleet();
  for (const domain of ['acme', 'globex']) await fleet.register(domain);
  // The first has used its connection once, and so does not listen for the worker yet.
  const containers = [newContainer(fleet), newContainer(fleet)];
  for (const { ask } of [...containers, containers[1]])
    for (const domain of ['acme', 'globex']) await ask(domain);
  const inTransaction = await connect(await fleet.urlOf('acme'));
  await inTransaction.query("begin; insert into notes (body) values ('kept')");

  expect(await fleet.control.update('acme', { limits: { statementTimeoutMs: 100 } })).toMatchObject({
    pending: true,
  });
  await fleet.settle();

  expect(await fleet.control.get('acme')).toMatchObject({
    pending: false,
    limits: { statementTimeoutMs: 100 },
  });
  for (const { ask } of containers) {
    await expect(ask('acme', 'select pg_sleep(0.3)')).rejects.toMatchObject({ code: '57014' });
    expect(await ask('globex', 'select pg_sleep(0.3)')).toHaveLength(1);
  }
  await inTransaction.query('commit');
  expect(await fleet.sql('acme', 'select body from notes')).toEqual([{ body: 'kept' }]);
});

test('PostgreSQL refuses a connection over the limit, until the limit is lifted', async () => {
  const fleet = await newFleet();
  await fleet.register('acme');
  await fleet.control.update('acme', { limits: { connections: 2, statementTimeoutMs: 5000 } });
  await fleet.settle();
  const url = await fleet.urlOf('acme');
  for (const client of [await connect(url), await connect(url)]) await client.query('begin');
  await expect(connect(url)).rejects.toMatchObject({ code: '53300' });
  await expect(newContainer(fleet).ask('acme')).rejects.toMatchObject({
    statusCode: 503,
    message: 'acme has as many connections as its role is allowed.',
  });

  expect((await fleet.control.update('acme', { limits: { connections: null } })).limits).toEqual({
    statementTimeoutMs: 5000,
  });
  await fleet.settle();
  expect(await limitsOf(fleet, 'acme')).toEqual({ timeout: '5s', connections: 100 });
  expect(await fleet.control.update('acme', { limits: null })).not.toHaveProperty('limits');
  await fleet.settle();
  expect(await limitsOf(fleet, 'acme')).toEqual(FLEETS);
});

test("limits outlast a rollout, new limits for the fleet, a reset and a restore, but are not a clone's", async () => {
  const fleet = await newFleet();
  await fleet.register('acme', { sandbox: true, metadata: { billing: 'cus_1' } });
  await fleet.control.update('acme', { limits: { connections: 7 } });
  await fleet.settle();
  const backup = await fleet.control.createBackup('acme');
  await fleet.settle();
  await fleet.configure({
    roleLimits: { ...fleet.settings.roleLimits, connections: 50, statementTimeoutMs: 9000 },
  });
  await fleet.release({ '002_tags.sql': 'create table tags ();' });

  for (const change of [
    () => fleet.control.startRollout(),
    () => fleet.control.reset('acme'),
    () => fleet.control.restoreBackup('acme', backup.id),
    () => fleet.control.clone('acme', { domain: 'copy' }),
  ]) {
    await change();
    await fleet.sweep();
    expect(await limitsOf(fleet, 'acme')).toEqual({ timeout: '9s', connections: 7 });
  }
  expect((await fleet.control.get('acme')).transfer).toMatchObject({ kind: 'restore', status: 'succeeded' });
  expect(await limitsOf(fleet, 'copy')).toEqual({ timeout: '9s', connections: 50 });
  expect((await fleet.control.get('copy')).metadata).toEqual({});
}, 180_000);

test('the sweep sets limits whose event was lost', async () => {
  const fleet = await newFleet();
  await fleet.register('acme');
  await fleet.control.update('acme', { limits: { statementTimeoutMs: 0 } });
  await fleet.takeEvents();
  expect(await limitsOf(fleet, 'acme')).toEqual(FLEETS);
  await fleet.sweep();
  expect(await limitsOf(fleet, 'acme')).toEqual({ timeout: '0', connections: 100 });
});

test('an adopted database can be renamed, but not limited', async () => {
  const fleet = await newFleet();
  const database = {
    host: '127.0.0.1',
    port: fleet.servers.cluster.port,
    tls: false,
    database: `old_${process.pid}`,
    user: `old_${process.pid}`,
    password: 'p',
  };
  await query(fleet.servers.superuserUrl, `create role ${database.user} login password 'p'`);
  await query(fleet.servers.superuserUrl, `create database ${database.database} owner ${database.user}`);
  await fleet.control.adopt({ domain: 'old', database, baseline: 'none' });
  await fleet.settle();

  await expect(fleet.control.update('old', { name: 'Old', limits: { connections: 1 } })).rejects.toThrow(
    'ALTER ROLE',
  );
  await fleet.control.update('old', { name: 'Older' });
  await fleet.settle();
  expect(await fleet.control.get('old')).toMatchObject({ name: 'Older', status: 'active', pending: false });
});

test('a restored registry gets the name, metadata and limits back from the database', async () => {
  const fleet = await newFleet();
  await fleet.register('acme');
  const items = await itemsOf(fleet);
  const change = { name: 'Acme Group', metadata: { plan: 'gold' }, limits: { connections: 7 } };
  await fleet.control.update('acme', change);
  await fleet.settle();

  const restored = await RESTORES['as a new table'](fleet, items);
  await restored.sweep();
  expect((await restored.control.list({ search: 'group' })).items).toMatchObject([
    { ...change, pending: false },
  ]);
  expect(await limitsOf(restored, 'acme')).toMatchObject({ connections: 7 });
  expect((await restored.control.history('acme')).items[0]).toMatchObject({
    type: 'TenantCorrected',
    actor: 'worker',
  });
});
