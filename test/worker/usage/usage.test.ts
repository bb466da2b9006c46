import { setTimeout as sleep } from 'node:timers/promises';
import { jest } from '@jest/globals';
import fc from 'fast-check';
import pg from 'pg';
import { newTenantId } from '../../../lib/model/ids.ts';
import { DAY_MS, MINUTE_MS } from '../../../lib/model/time.ts';
import { gainBetween, NO_GAIN } from '../../../lib/model/usage.ts';
import { recountDatabaseWrite } from '../../../lib/registry/clusters.ts';
import { commit } from '../../../lib/registry/commit.ts';
import { readSample, sampleWrites } from '../../../lib/registry/usage.ts';
import { collectUsage } from '../../../lib/worker/usage/collect.ts';
import { readAdminLogin } from '../../../lib/worker/clusters.ts';
import { afterTest, connect, newFleet, times, travel } from '../../control/support.ts';
import { eventually, query, startPostgres } from '../../support/servers.ts';

const HOUR_MS = 60 * MINUTE_MS;

/** The sweep's task alone, so that nothing else of the worker's shows in the counters. */
const collect = ({ table, keyring, settings, telemetry }) =>
  collectUsage({
    table,
    keyring,
    settings,
    ...telemetry,
    deadline: Infinity,
    adminLogin: (cluster) => readAdminLogin(keyring.client, cluster),
  });

/** Puts the clock at five past an hour, and gives the function that moves it on from there. */
function startOfHour() {
  const offset = HOUR_MS - (Date.now() % HOUR_MS) + 5 * MINUTE_MS;
  travel(offset);
  return (ms) => travel(offset + ms);
}

async function work(fleet, tenant, transactions, text = 'select from notes') {
  const client = await connect(await fleet.urlOf(tenant));
  for (let n = 0; n < transactions; n++) await client.query(text);
  await client.query('select pg_stat_force_next_flush()');
  await client.query('select');
  return client;
}

const ranked = async ({ control }, request) =>
  (await control.usage(request)).items.map(({ domain }) => domain);
const latest = async ({ control }, tenant) => (await control.tenantUsage(tenant)).latest;

test('tenants are ranked by size, connections and activity, measured over one connection', async () => {
  const fleet = await newFleet({ spares: 1 });
  for (const domain of ['big', 'crowded', 'busy']) await fleet.register(domain);
  startOfHour();
  await fleet.sql('big', 'insert into notes (body) select md5(n::text) from generate_series(1, 20000) n');
  expect(await ranked(fleet)).toEqual([]);
  await sleep(100);
  await collect(fleet);
  expect(await latest(fleet, 'busy')).toEqual({
    measuredAt: expect.any(String),
    sizeBytes: expect.any(Number),
    connections: 0,
  });

  for (let n = 0; n < 3; n++) await work(fleet, 'crowded', 50);
  await work(fleet, 'busy', 1, 'select pg_sleep(1.5)');
  const connects = jest.spyOn(pg.Client.prototype, 'connect');
  await collect(fleet);
  expect(connects.mock.contexts.map(({ database }) => database)).toEqual(['postgres']);

  expect((await ranked(fleet))[0]).toBe('big');
  expect(await ranked(fleet, { sort: 'connections' })).toEqual(['crowded', 'busy', 'big']);
  expect((await ranked(fleet, { sort: 'activity' }))[0]).toBe('busy');
  const { database } = await fleet.control.get('big');
  const [{ size }] = await query(fleet.servers.adminUrl, 'select pg_database_size($1::name)::int as size', [
    database,
  ]);
  expect((await latest(fleet, 'big')).sizeBytes / size).toBeCloseTo(1, 1);

  const { readings } = await readSample(fleet.table, 'main');
  const gainOf = async (tenant) =>
    ((id) => readings.find(({ tenantId }) => tenantId === id).last)((await fleet.control.get(tenant)).id);
  expect((await gainOf('crowded')).transactions).toBeGreaterThanOrEqual(150);
  expect((await gainOf('crowded')).transactions).toBeLessThan(190);
  expect((await gainOf('busy')).busyMs).toBeGreaterThanOrEqual(1500);
  const [{ usage }] = (await fleet.control.status()).clusters;
  expect(usage.sizeBytes).toBe(readings.reduce((sum, { sizeBytes }) => sum + sizeBytes, 0));
  expect(usage.connections).toBeGreaterThanOrEqual(4);
});

test('a long statement counts while it runs, and not all at once when it ends', async () => {
  const fleet = await newFleet();
  await fleet.register('acme');
  startOfHour();
  const client = await work(fleet, 'acme', 0);
  const running = client.query('select pg_sleep(60)').catch(() => {});
  await sleep(200);
  await collect(fleet);
  await sleep(2000);
  await collect(fleet);
  expect((await latest(fleet, 'acme')).busy).toBeCloseTo(1, 0);

  await query(fleet.servers.adminUrl, 'select pg_cancel_backend($1)', [client.processID]);
  await running;
  await client.query('select');
  await sleep(200);
  await collect(fleet);
  expect((await latest(fleet, 'acme')).busy).toBeLessThan(1.5);
});

test('a statement that has ended is not counted again when its transaction commits', async () => {
  const fleet = await newFleet();
  await fleet.register('acme');
  startOfHour();
  const client = await work(fleet, 'acme', 0);
  await collect(fleet);
  const statement = client.query('begin; select pg_sleep(2)');
  await sleep(1500);
  await collect(fleet);
  await statement;
  await collect(fleet);
  await client.query('select pg_stat_force_next_flush(); commit');
  await client.query('select');
  await collect(fleet);
  expect((await readSample(fleet.table, 'main')).readings[0].hour.busyMs / 1000).toBeCloseTo(2, 0);
});

test('statements that PostgreSQL holds back, since they touch no table, count while they run and not again', async () => {
  const fleet = await newFleet();
  await fleet.register('acme');
  startOfHour();
  const client = await work(fleet, 'acme', 1, 'select pg_sleep(0)');
  let [stopped, statements] = [false, 0];
  const looping = (async () => {
    for (; !stopped; statements++) await client.query('select pg_sleep(0.7)');
  })();
  await sleep(100);
  await collect(fleet);
  // A measurement can fall between two statements.
  await eventually(
    async () => (
      await sleep(2000),
      await collect(fleet),
      expect((await latest(fleet, 'acme')).busy).toBeCloseTo(1, 0)
    ),
  );
  stopped = true;
  await looping;
  await collect(fleet);
  await client.end();
  await sleep(300);
  await collect(fleet);
  const { busyMs } = (await readSample(fleet.table, 'main')).readings[0].hour;
  expect(busyMs - statements * 700).toBeLessThan(1000);
});

test('a tenant that moves keeps the figures of that hour, and is ranked once', async () => {
  const other = await startPostgres();
  afterTest(() => other.close('immediate'));
  const fleet = await newFleet({
    clusters: ({ cluster, addCluster }) => [cluster, addCluster('other', other)],
  });
  const { id } = await fleet.register('acme', { cluster: 'main' });
  const after = startOfHour();
  const clients = [await work(fleet, 'acme', 0), await work(fleet, 'acme', 0)];
  await collect(fleet);
  for (const client of clients) await client.end();
  await fleet.control.move('acme', { cluster: 'other', allowPause: true });
  await eventually(
    async () => (await fleet.settle(), (await fleet.control.get(id)).transfer.status === 'succeeded'),
  );

  for (const minutes of [1, 2, 61]) {
    expect((await fleet.control.tenantUsage(id)).hours).toMatchObject([{ connections: 2 }]);
    after(minutes * MINUTE_MS);
    await collect(fleet);
    expect((await fleet.control.usage()).items).toMatchObject([{ cluster: 'other', connections: 0 }]);
  }
  expect((await fleet.control.tenantUsage(id)).hours).toMatchObject([{ connections: 2 }, { connections: 0 }]);
}, 120_000);

test('a reset of the counters, a restart and another database give no rate rather than a false one', async () => {
  const postgres = await startPostgres();
  afterTest(() => postgres.close('immediate'));
  const fleet = await newFleet({ postgres });
  const { database } = await fleet.register('acme');
  const backup = await fleet.control.createBackup('acme');
  await fleet.settle();
  startOfHour();

  for (const disturb of [
    () => query(postgres.superuserUrl, 'select pg_stat_reset()', [], database),
    // It keeps its counters, as another instance has its own after a failover.
    () => postgres.stop().then(() => postgres.start()),
    () => fleet.control.restoreBackup('acme', backup.id).then(fleet.settle),
  ]) {
    await work(fleet, 'acme', 200);
    await collect(fleet);
    await disturb();
    await collect(fleet);
    expect(Object.keys(await latest(fleet, 'acme'))).toEqual(['measuredAt', 'sizeBytes', 'connections']);
    await collect(fleet);
    expect((await latest(fleet, 'acme')).transactionsPerSecond).toBeGreaterThanOrEqual(0);
  }
  expect(await ranked(fleet)).toEqual(['acme']);
}, 180_000);

test('a gain is never negative, and never more than the counters have counted', () => {
  const counters = fc.record({
    oid: fc.nat(1),
    transactions: fc.nat(),
    activeMs: fc.nat(),
    runningMs: fc.nat(),
  });
  fc.assert(
    fc.property(counters, counters, fc.integer(), (before, after, ms) => {
      const gain = gainBetween(before, after, ms);
      expect(Math.min(...Object.values(gain))).toBeGreaterThanOrEqual(0);
      expect(gain.transactions).toBeLessThanOrEqual(Math.max(0, after.transactions - before.transactions));
      expect(gain.busyMs).toBeLessThanOrEqual(after.activeMs + after.runningMs);
    }),
    { seed: 18 },
  );
});

test('each hour is stored once, with its most connections, and is shown for 30 days', async () => {
  const fleet = await newFleet();
  await fleet.register('acme');
  const after = startOfHour();
  const hours = async (days?) => (await fleet.control.tenantUsage('acme', { days })).hours;
  const clients = [await work(fleet, 'acme', 0), await work(fleet, 'acme', 0)];
  await collect(fleet);
  for (const client of clients) await client.end();
  await eventually(async () => (await collect(fleet), (await latest(fleet, 'acme')).connections === 0));
  const [first] = await hours();

  after(3 * HOUR_MS);
  await Promise.all([collect(fleet), collect(fleet)]);
  expect(first.connections).toBe(2);
  expect(await hours()).toEqual([
    first,
    expect.objectContaining({
      connections: 0,
      hour: new Date(Date.parse(first.hour) + 3 * HOUR_MS).toISOString(),
    }),
  ]);
  expect(fleet.logs.filter(({ level }) => level === 'error')).toEqual([]);

  after(30 * DAY_MS + 2 * HOUR_MS);
  await collect(fleet);
  expect([(await hours()).length, (await hours(30)).length]).toEqual([1, 2]);
  await expect(hours(31)).rejects.toThrow(/^days:/);
});

test('a large fleet is measured every five minutes, and a cluster that fails holds up no other', async () => {
  const fleet = await newFleet();
  await fleet.register('acme');
  await fleet.configure({
    clusters: [{ ...fleet.servers.cluster, id: 'away', port: 1 }, fleet.servers.cluster],
  });
  for (let n = 0; n < 200; n++) await commit(fleet.table, [recountDatabaseWrite('main')]);
  const after = startOfHour();
  const measuredAfter = async (minutes) => (
    after(minutes * MINUTE_MS),
    await collect(fleet),
    (await latest(fleet, 'acme')).measuredAt
  );

  const first = await measuredAfter(0);
  expect(await measuredAfter(4)).toBe(first);
  expect((await measuredAfter(5)) > first).toBe(true);
  expect(fleet.logs).toContainEqual(
    expect.objectContaining({ message: 'Usage not measured', cluster: 'away' }),
  );
});

test('the ranking is paged, filtered and searched, and a tenant that has moved is in it once', async () => {
  const fleet = await newFleet({ clusters: ({ cluster, addCluster }) => [cluster, addCluster('other')] });
  const ids = [];
  for (const name of 'abcdef')
    ids.push((await fleet.control.register({ domain: `${name}.${name < 'd' ? 'bank' : 'test'}` })).id);
  await fleet.control.delete('b.bank');
  const reading = (tenantId, sizeBytes) => ({
    tenantId,
    sizeBytes,
    connections: 0,
    counters: { oid: 1, transactions: 0, activeMs: 0, runningMs: 0 },
    last: NO_GAIN,
    hour: { ...NO_GAIN, connections: 0 },
  });
  const store = (cluster, at, readings) =>
    commit(fleet.table, sampleWrites({ cluster, at, clock: 0, startedAt: '0', readings }));
  // A sample of several items, of tenants that have since been purged, and then a shorter one.
  await store(
    'main',
    '2026-01-01T00:00:00.000Z',
    times(9000, () => reading(newTenantId(), 1)),
  );
  expect((await readSample(fleet.table, 'main')).readings).toHaveLength(9000);
  await store('main', '2026-01-01T00:05:00.000Z', [
    reading(ids[0], 1),
    reading(ids[1], 5),
    reading(ids[2], 5),
    reading(ids[3], 99),
  ]);
  await store('other', '2026-01-01T00:06:00.000Z', [reading(ids[3], 3), reading(ids[4], 9)]);

  const seen = [];
  for (
    let page = {};
    page.cursor || !page.items;
    seen.push(...page.items.map(({ domain, sizeBytes }) => [domain, sizeBytes]))
  )
    page = await fleet.control.usage({ limit: 2, cursor: page.cursor });
  const tied = ids[1] < ids[2] ? ['b.bank', 'c.bank'] : ['c.bank', 'b.bank'];
  expect(seen).toEqual([['e.test', 9], ...tied.map((domain) => [domain, 5]), ['d.test', 3], ['a.bank', 1]]);
  expect(await ranked(fleet, { search: 'BANK', status: 'provisioning' })).toEqual(['c.bank', 'a.bank']);
  expect(
    (await fleet.control.usage({ sort: 'name', search: 'test' })).items.map(({ sizeBytes }) => sizeBytes),
  ).toEqual([3, 9, undefined]);
  for (const bad of ['sort=age', 'cursor=abc'])
    expect((await fleet.http('GET', `/admin/usage?${bad}`)).status).toBe(400);
  expect((await fleet.http('GET', '/admin/usage?cluster=nowhere')).status).toBe(404);
});
