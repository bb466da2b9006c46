import { readFileSync } from 'node:fs';
import { ANSWERS } from '../../lib/admin-api/answers.ts';
import { openApiDocument } from '../../lib/admin-api/openapi.ts';
import { ROUTES } from '../../lib/admin-api/routes.ts';
import { changeBackup } from '../../lib/registry/backups.ts';
import { connect, newFleet } from '../control/support.ts';
import { query } from '../support/servers.ts';

const read = (path: string) => readFileSync(new URL(`../../${path}`, import.meta.url), 'utf8');
const document = JSON.parse(read('openapi.json'));

test('openapi.json is what `node scripts/openapi.ts` makes from the routes', () => {
  expect(document).toEqual(JSON.parse(JSON.stringify(openApiDocument())));
});

test('every reference in openapi.json leads somewhere', () => {
  const references = [...read('openapi.json').matchAll(/"\$ref": "#\/(.+?)"/g)].map(([, path]) => path);

  expect(references.length).toBeGreaterThan(50);
  expect(
    references.filter((path) => !path.split('/').reduce((node, name) => node?.[name], document)),
  ).toEqual([]);
});

test('every route answers with a status and a body that openapi.json describes', async () => {
  const fleet = await newFleet({ spares: 1 });
  const called = new Set();
  async function call(name: string, params = {}, body = undefined) {
    const { method, path, statuses, answer: shape } = ROUTES[name];
    const answer = await fleet.http(
      method,
      path.replace(/\{(\w+)\}/g, (_, param) => ({ tenant: 'acme', ...params })[param]),
      body,
    );
    expect(document.paths[path][method.toLowerCase()].responses).toHaveProperty(String(answer.status));
    if (answer.status in statuses) called.add(name);
    const expected = answer.status in statuses ? shape : ANSWERS.Problem;
    expect(answer.body).toEqual(expected ? expected.parse(answer.body) : '');
    return answer.body;
  }
  const login = { host: '127.0.0.1', port: 1, database: 'd', user: 'u', password: 'p' };

  await call('register', {}, { domain: 'acme', sandbox: true, lifetimeSeconds: 3600 });
  await call('adopt', {}, { domain: 'old', database: login });
  await fleet.settle();
  await call('register', {}, { domain: 'globex' });
  await call('register', {}, { domain: 'globex' });
  await call('get', { tenant: 'nobody' });
  for (const name of ['suspend', 'resume', 'delete', 'restore', 'rotate', 'reset']) await call(name);
  for (const name of ['addDomain', 'removeDomain']) await call(name, { domain: 'acme.com' });
  for (const name of ['addSchema', 'listSchemas', 'cancelSchema']) await call(name, { name: 'north' });
  for (const name of ['closeCluster', 'openCluster']) await call(name, { id: 'main' });
  await call('putSource', { name: 'root' }, { members: [login] });
  for (const name of ['listSources', 'removeSource', 'rotateKeyring']) await call(name, { name: 'root' });
  await fleet.settle();

  await call('update', {}, { name: 'Acme', metadata: { plan: 'gold' }, limits: { connections: 5 } });
  await fleet.settle();
  const client = await connect(await fleet.urlOf('acme'));
  await client.query('begin');
  for (let sweeps = 0; sweeps < 2; sweeps++) await fleet.sweep();
  for (const name of ['usage', 'history', 'fleetHistory']) expect((await call(name)).items).not.toEqual([]);
  expect((await call('tenantUsage')).hours).not.toEqual([]);
  const { queries } = await fleet.answered(call('activity', {}, { tenant: 'acme', statements: true }));
  await fleet.answered(
    call(
      'cancelQuery',
      queries.find(({ by }) => by === 'app'),
    ),
  );

  const backup = await call('createBackup');
  await fleet.takeEvents();
  await changeBackup(fleet.table, { ...backup, tenantId: (await call('get')).id }, () => ({
    set: { status: 'ready', sizeBytes: 1 },
  }));
  for (const name of ['listBackups', 'getBackup', 'restoreBackup', 'cancelTransfer'])
    await call(name, backup);
  await fleet.settle();
  for (const [name, body] of [
    ['verifyBackup'],
    ['recover', login],
    ['clone', { domain: 'copy', backup: backup.id }],
  ]) {
    const { id: tenant } = await call(name, backup, body);
    await call('cancelTransfer', { tenant });
    await fleet.takeEvents();
    await fleet.deliver({ type: 'TransferRequested', detail: { tenantId: tenant } });
  }
  await call('deleteBackup', backup);

  const { clusters } = fleet.settings;
  await fleet.configure({ clusters: [...clusters, fleet.servers.addCluster('other')] });
  await call('move', {}, { cluster: 'other', dryRun: true });
  await fleet.settle();
  expect((await call('get')).transfer.plan).toBeDefined();
  await call('move', {}, { cluster: 'other' });
  await call('cancelMove');
  await call('drainCluster', { id: 'other' });
  await fleet.settle();
  await fleet.configure({ clusters });

  const preview = await call(
    'previewRepair',
    {},
    { action: 'mark-applied', migrations: [{ name: '009_x', checksum: 'a'.repeat(64) }] },
  );
  await fleet.settle();
  const repair = await call('applyRepair', preview);
  await query(fleet.servers.superuserUrl, 'create table stray ()', [], (await call('get')).database);
  await fleet.settle();
  const check = await call('checkDrift');
  await fleet.settle();
  expect((await call('getRollout', repair)).repairs).not.toEqual([]);
  expect((await call('getRollout', check)).drifted).not.toEqual([]);

  await fleet.release({ '002_bad.sql': 'select 1 / 0;' });
  const plan = await call('startRollout', {}, { dryRun: true });
  const rollout = await call('startRollout');
  await fleet.settle();
  expect((await call('getRollout', plan)).planned).not.toEqual([]);
  expect((await call('getRollout', rollout)).failures).not.toEqual([]);
  expect(await call('status')).toMatchObject({
    rollout: { id: rollout.id },
    stuck: expect.arrayContaining([expect.anything()]),
  });
  expect(await call('get', { tenant: 'old' })).toHaveProperty('failure');
  await call('list');
  expect((await call('listRollouts')).items[0]).toMatchObject({ id: rollout.id });
  for (const name of ['purge', 'delete', 'purge']) await call(name, { tenant: 'globex' });

  expect([...called].sort()).toEqual(Object.keys(ROUTES).sort());
});
