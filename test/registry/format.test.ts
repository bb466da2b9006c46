import { PutCommand } from '@aws-sdk/lib-dynamodb';
import { createControl } from '../../lib/control/index.ts';
import { auditWrite } from '../../lib/registry/clusters.ts';
import { commit } from '../../lib/registry/commit.ts';
import { Keyring } from '../../lib/registry/keyring.ts';
import { readRoute } from '../../lib/registry/routes.ts';
import { Table } from '../../lib/registry/table.ts';
import { startServers } from '../support/servers.ts';

// Items as format 1 stored them. Deployed registries hold such items for good: never edit these, only add.

const KEYRING = '{"format":1,"current":"k1","k1":"a key for this test and for nothing else"}';
const ID = 't_0000000000000000000a';
const [PAST, FUTURE] = ['2025-01-01T00:00:00.000Z', '2999-01-01T00:00:00.000Z'];
const server = { host: '127.0.0.1', port: 1, tls: true, readers: [] };
const first = {
  ...server,
  name: 'db_00000000000000000001',
  user: 'db_00000000000000000001_app',
  sealedPassword: 'v1.k1.qvCJ1NYmVeLaf6upiCALX6uJWC5DeVmzhRKzGGNOY9ssl76_Y_kNAGg4',
};
const second = {
  ...server,
  name: 'db_00000000000000000002',
  user: 'db_00000000000000000002_app',
  sealedPassword: 'v1.k1.ztOyKXMTxv-BpI3cDfnEPab1p7E7Y-AaRJ40yFO_05xCucZP9sp4FynEkQ',
};
const route = {
  id: ID,
  domains: ['acme.com'],
  name: 'Acme',
  sandbox: false,
  status: 'deleted',
  revision: 7,
  database: first,
};

const ITEMS = [
  {
    pk: 'settings',
    sk: 'settings',
    clusters: [{ id: 'main', ...server, adminSecret: 'admin', capacity: 10 }],
    spares: 1,
    extensions: [],
    roleLimits: {
      connections: 100,
      statementTimeoutMs: 30000,
      idleInTransactionTimeoutMs: 15000,
      idleTimeoutMs: 600000,
    },
    lockTimeoutMs: 2000,
    rolloutConcurrency: 4,
    retentionDays: 30,
  },
  { pk: 'release', sk: 'release', digest: 'abc', schemaVersion: '001_notes' },
  { pk: 'cluster', sk: 'main', id: 'main', databases: 3, closed: false, down: null },
  {
    pk: 'spare',
    sk: '0000',
    slot: 0,
    revision: 2,
    state: 'ready',
    cluster: 'main',
    database: second,
    createdAt: PAST,
    release: 'abc',
    schemaVersion: '001_notes',
  },
  {
    pk: 'discard',
    sk: 'db_3',
    cluster: 'main',
    database: 'db_3',
    createdAt: PAST,
    failure: { message: 'In use.', since: PAST, attempts: 2 },
  },
  {
    pk: `tenant#${ID}`,
    sk: 'tenant',
    listPk: 'tenants',
    listSk: ID,
    duePk: 'timed',
    dueAt: FUTURE,
    ...route,
    pending: false,
    createdAt: PAST,
    cluster: 'main',
    release: 'abc',
    schemaVersion: '001_notes',
    deletion: { at: PAST, purgeAt: FUTURE, previousStatus: 'suspended' },
  },
  { pk: 'domain#acme.com', sk: 'domain', ...route },
  { pk: 'domain#held.com', sk: 'domain', heldFor: ID, heldUntil: FUTURE },
  {
    pk: 'census',
    sk: 'a#deleted#001_notes',
    share: 'a#deleted#001_notes',
    status: 'deleted',
    schemaVersion: '001_notes',
    tenants: 1,
  },
  { pk: `schema#${ID}`, sk: 'schema#north', name: 'north', pending: false, createdAt: PAST },
  {
    pk: 'source#root',
    sk: 'source',
    listPk: 'sources',
    listSk: 'root',
    name: 'root',
    revision: 1735689600000,
    strategy: 'random',
    members: [first],
  },
  {
    pk: 'idempotency#370545697ae3c61b387d5c75812c0acd29b08b14599806987d3fa522d83f6f37',
    sk: 'idempotency',
    request: 'b3daa0338bf2af0dfe7eb862822a9a145d82abbe3873599c3ce55ceead698f93',
    answer: { id: ID, status: 'active' },
    expiresAt: FUTURE,
  },
  {
    pk: 'control#database#37ba6884571e3c310abc03ba30f63a13a09bb9719f4a271af866d1f5957d6e1d',
    sk: 'control',
    tenantId: ID,
  },
  {
    pk: 'control#keyring-rotation',
    sk: 'control',
    revision: 6,
    id: '00000000-0000-4000-8000-000000000000',
    step: 'done',
    keyId: 'k1',
    requestedAt: PAST,
    progressAt: PAST,
  },
];

let servers, table, control;
const store = (Item) => table.client.send(new PutCommand({ TableName: table.name, Item }));

beforeEach(async () => {
  servers = await startServers();
  servers.setSecret('keyring', KEYRING);
  [table, control] = [new Table(servers.env), createControl({ env: servers.env })];
  for (const item of ITEMS) await store({ ...item, format: 1 });
});
afterEach(() => servers.stop());

/** What the worker stores once it has found the cluster's spares unused. Until then none is handed out. */
const audit = () => commit(table, [auditWrite('main', { table: table.name, at: new Date().toISOString() })]);

test('a registry of format 1 is read', async () => {
  const { database } = await readRoute(table, 'acme.com');

  expect(await new Keyring(servers.env).open(database.sealedPassword, database)).toBe('first password');
  expect((await control.list()).items).toMatchObject([{ id: ID, status: 'deleted', purgeAt: FUTURE }]);
  expect((await control.listSchemas(ID)).items).toEqual([{ name: 'north', pending: false, createdAt: PAST }]);
  expect((await control.listSources()).items).toMatchObject([{ name: 'root', strategy: 'random' }]);
  expect((await control.status()).spares.ready).toBe(0);
  await audit();
  expect(await control.status()).toMatchObject({
    spares: { ready: 1, target: 1 },
    clusters: [{ id: 'main', databases: 3, down: false }],
    tenants: { deleted: 1 },
    keyring: { pending: false, rotatedAt: PAST },
    stuck: [{ id: 'db_3', message: 'In use.' }],
  });
});

test('a registry of format 1 is changed, and its keys, holds and claims still count', async () => {
  const legacy = { host: '127.0.0.1', port: 1, database: 'legacy', user: 'u', password: 'p' };

  expect(
    await control.register({ domain: 'acme.com', name: 'Acme' }, { idempotencyKey: 'signup-1' }),
  ).toEqual({ id: ID, status: 'active' });
  await expect(control.register({ domain: 'held.com' })).rejects.toMatchObject({ code: 'domain_taken' });
  await expect(control.adopt({ domain: 'old', database: legacy })).rejects.toMatchObject({
    code: 'state_conflict',
  });
  expect(await control.restore('acme.com')).toMatchObject({ status: 'suspended' });
  await audit();
  expect(await control.register({ domain: 'new' })).toMatchObject({
    status: 'active',
    database: second.name,
  });
  expect((await control.status()).tenants).toEqual({ provisioning: 0, active: 1, suspended: 1, deleted: 0 });
});

test('metadata, limits, names, history and usage of format 1 are read', async () => {
  const listing = { position: `ACME ${ID}`, text: 'ACME\nACME.COM', status: 'deleted' };
  const position = `${PAST} 00000000 abcdefgh`;
  const change = {
    type: 'TenantDeleted',
    occurredAt: PAST,
    actor: 'worker',
    reason: 'Why',
    tenantId: ID,
    domain: 'acme.com',
    details: { purgeAt: FUTURE },
  };
  const rows = (base64) => ({ rows: Buffer.from(base64, 'base64') });
  const [at, hour] = ['2999-01-01T01:05:00.000Z', '2999-01-01T01:00:00.000Z'];
  for (const item of [
    {
      ...ITEMS.find(({ sk }) => sk === 'tenant'),
      listing,
      metadata: '{"plan":"gold"}',
      limits: { connections: 5 },
    },
    { pk: 'name', sk: listing.position, ...listing },
    { pk: `history#${ID}`, sk: position, duePk: 'history', dueAt: position, ...change },
    {
      pk: 'usage#cluster#main',
      sk: '0',
      cluster: 'main',
      at,
      clock: 1,
      startedAt: '1',
      ...rows('eJyLjlYqiTfABIlKOhYQlo6RjqGZsYWJTrSlgYGOKUjE0CBWJ9oMLGloZKBjDGLF6kQbGqELGcfGAgDweRSE'),
    },
    {
      pk: 'usage#hours#00',
      sk: FUTURE,
      hour: FUTURE,
      ...rows('eJyLjlYqiTfABIlKOuYQlo6hjqGeqY6BnpFpbCwA+BwKCg=='),
    },
  ])
    await store({ ...item, format: 1 });

  expect((await control.list({ search: 'cme' })).items).toMatchObject([
    { metadata: { plan: 'gold' }, limits: { connections: 5 } },
  ]);
  expect([(await control.history(ID)).items, (await control.fleetHistory()).items]).toEqual([
    [change],
    [change],
  ]);
  expect(await control.tenantUsage(ID)).toEqual({
    latest: { measuredAt: at, sizeBytes: 8_000_000, connections: 2, transactionsPerSecond: 2, busy: 0.5 },
    hours: [
      { hour: FUTURE, sizeBytes: 7_000_000, connections: 1, transactionsPerSecond: 1.5, busy: 0.25 },
      { hour, sizeBytes: 8_000_000, connections: 3, transactionsPerSecond: 1, busy: 0.25 },
    ],
  });
});

test('an item of a later format is refused, not misread or overwritten', async () => {
  await store({ ...ITEMS.find(({ sk }) => sk === 'tenant'), format: 2 });

  await expect(control.restore(ID)).rejects.toThrow('has format 2, and this tenantdb reads format 1');
});
