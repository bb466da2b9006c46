// A fleet that exists only in the registry: full-size records and usage figures, but no databases. No worker may run on it.

import { BatchWriteCommand } from '@aws-sdk/lib-dynamodb';
import pMap from 'p-map';
import { AdminApi } from '../../lib/cli/api/client.ts';
import { inProcess } from '../../lib/cli/api/in-process.ts';
import { startConsole } from '../../lib/console/server.ts';
import { newTenantId, randomId } from '../../lib/model/ids.ts';
import { DEFAULT_SETTINGS } from '../../lib/model/settings.ts';
import type { TenantRecord } from '../../lib/model/tenant.ts';
import { DAY_MS, fromNow, MINUTE_MS, now } from '../../lib/model/time.ts';
import { addGains, hourOf, type HourUsage, NO_GAIN, ratesOf, type Reading } from '../../lib/model/usage.ts';
import { commit, put, type Write } from '../../lib/registry/commit.ts';
import { keys } from '../../lib/registry/layout.ts';
import { settingsWrite } from '../../lib/registry/settings.ts';
import type { Table } from '../../lib/registry/table.ts';
import { tenantWrites } from '../../lib/registry/tenants.ts';
import { hourWrites, sampleWrites } from '../../lib/registry/usage.ts';
import type { Fleet, Rig } from './rig.ts';

const STARTS =
  'Alder Amber Birch Blue Cedar Copper East Elm Fern Gold Granite High Iron Lake Maple Moss North Oak Pine Red Rock Silver South Stone West'.split(
    ' ',
  );
const ENDS =
  'bridge brook crest dale field ford gate haven hill mont port ridge side vale view water wick wood'.split(
    ' ',
  );
const KINDS =
  'Bank,Savings,Credit Union,Mutual,Trust,Capital,Assurance,Contact Centre,Support,Payments'.split(',');

const PER_CLUSTER = 1000;
export const SCHEMA_VERSION = '041_call_notes';
const HOUR_MS = 60 * MINUTE_MS;

/** From 0 to 1, and the same for the same number. */
const noise = (n: number) => Math.abs(Math.sin(n * 12.9898) * 43_758.5453) % 1;

function tenantNumber(n: number, perCluster: number): TenantRecord {
  const combinations = STARTS.length * ENDS.length * KINDS.length;
  const pick = (n * 1877) % combinations;
  const word = `${STARTS[pick % STARTS.length]}${ENDS[Math.floor(pick / STARTS.length) % ENDS.length]}`;
  const [kind = '', round] = [
    KINDS[Math.floor(pick / STARTS.length / ENDS.length)],
    Math.floor(n / combinations) || '',
  ];
  const name = randomId('db');
  const server = { host: 'main.cluster-c9akciq32.eu-west-1.rds.example', port: 5432, tls: true, readers: [] };
  return {
    id: newTenantId(),
    domains: [`${word}-${kind.replace(' ', '-')}${round}.example`.toLowerCase()],
    name: `${word} ${kind} ${round}`.trim(),
    ...{
      sandbox: false,
      status: 'active',
      pending: false,
      revision: 3,
      marked: 1,
      createdAt: fromNow(-400 * noise(n) * DAY_MS - 40 * DAY_MS),
    },
    cluster: `main-${Math.floor(n / perCluster) + 1}`,
    database: { ...server, name, user: `${name}_app`, sealedPassword: `v1.k1.${'x'.repeat(80)}` },
    ...{ schemaVersion: SCHEMA_VERSION, release: 'a'.repeat(64) },
  };
}

/** Every tenant is at work, which makes the rows as hard to compress as they get. */
function figuresOf(n: number, time: number): HourUsage {
  const weight = 1 / (0.012 + noise(n + 0.5));
  const [hour, day] = [new Date(time).getUTCHours(), new Date(time).getUTCDay()];
  const daytime = 0.08 + Math.exp(-(((hour - 13) / 4.5) ** 2)) * (day % 6 === 0 ? 0.3 : 1);
  const load = weight * daytime * (0.8 + 0.4 * noise(n + time / HOUR_MS));
  return {
    hour: hourOf(new Date(time).toISOString()),
    sizeBytes:
      Math.round(weight * 9000 * (0.5 + noise(n + 0.7)) * (1 + (time - Date.now()) / (90 * DAY_MS))) * 8192,
    connections: Math.round(load / 2),
    ...ratesOf({
      ms: 1000,
      transactions: load * 3.1,
      busyMs: load * 24 * (0.7 + 0.6 * noise(n - time / HOUR_MS)),
    }),
  };
}

function readingOf({ id }: TenantRecord, n: number): Reading {
  const { sizeBytes, connections, transactionsPerSecond = 0, busy = 0 } = figuresOf(n, Date.now());
  const over = (ms: number) => ({
    ms,
    transactions: Math.round((transactionsPerSecond * ms) / 1000),
    busyMs: Math.round(busy * ms),
  });
  const { transactions, busyMs: activeMs } = over(200 * DAY_MS * noise(n));
  const counters = { oid: 16_384 + 311 * n, transactions, activeMs, runningMs: 0 };
  return {
    tenantId: id,
    sizeBytes,
    connections,
    counters,
    last: over(300_012),
    hour: { ...over(1_800_045), connections },
  };
}

export const itemOf = (write: Write) => write.action('').Put?.Item ?? {};

/** Without transactions or conditions, which is many times quicker. */
export async function store({ client, name }: Table, writes: Write[]): Promise<void> {
  const batches = Array.from({ length: Math.ceil(writes.length / 25) }, (_, index) =>
    writes.slice(index * 25, index * 25 + 25),
  );
  const send = (batch: Write[]) =>
    client.send(
      new BatchWriteCommand({
        RequestItems: { [name]: batch.map((write) => ({ PutRequest: { Item: itemOf(write) } })) },
      }),
    );
  await pMap(batches, send, { concurrency: 2 });
}

/** The busiest tenant, and those whose hours share its items, get 30 days of figures. */
export async function makeUpFleet({ table, cluster }: Fleet, size: number, perCluster = PER_CLUSTER) {
  const tenants = Array.from({ length: size }, (_, n) => tenantNumber(n, perCluster));
  const readings = tenants.map(readingOf);
  const clusters = [...new Set(tenants.map(({ cluster = '' }) => cluster))].map((id) => ({
    ...cluster,
    id,
    capacity: Math.round(perCluster * 1.6),
  }));
  await commit(table, [settingsWrite({ ...DEFAULT_SETTINGS, spares: 0, clusters })]);

  const samples = clusters.flatMap(({ id }, index) => {
    const own = readings.slice(index * perCluster, (index + 1) * perCluster);
    const total = (figure: 'sizeBytes' | 'connections') =>
      own.reduce((sum, reading) => sum + reading[figure], 0);
    const rates = ratesOf({ ...own.map(({ last }) => last).reduce(addGains, NO_GAIN), ms: 300_012 });
    const usage = {
      measuredAt: now(),
      sizeBytes: total('sizeBytes'),
      connections: total('connections'),
      maxConnections: 5000,
      ...rates,
    };
    return [
      put(keys.cluster(id), { id, databases: own.length, usage }),
      ...sampleWrites({
        cluster: id,
        at: now(),
        clock: Date.now(),
        startedAt: '1767225600.123456',
        readings: own,
      }),
    ];
  });
  const share = `0#active#${SCHEMA_VERSION}`;
  const count = put(keys.tenantCount(share), {
    share,
    status: 'active',
    schemaVersion: SCHEMA_VERSION,
    tenants: size,
  });
  const records = tenants
    .flatMap((tenant) => tenantWrites(tenant))
    .filter((write) => !String(itemOf(write).pk).startsWith('domain#'));

  const busiest = readings.reduce((most, reading) =>
    reading.last.busyMs > most.last.busyMs ? reading : most,
  ).tenantId;
  const numbered = [...tenants.entries()];
  const hourOfAll = (time: number, some = numbered) =>
    hourWrites(
      hourOf(new Date(time).toISOString()),
      new Map(some.map(([n, { id }]) => [id, figuresOf(n, time)])),
    );
  const neighbours = numbered.filter(([, { id }]) => id.startsWith(busiest.slice(0, 4)));
  const month = Array.from({ length: 720 }, (_, ago) =>
    hourOfAll(Date.now() - (ago + 1) * HOUR_MS, neighbours),
  ).flat();

  await store(table, [count, ...samples, ...records, ...month]);
  return { tenants, busiest, writes: { samples, records, hour: hourOfAll(Date.now()) } };
}

/** The console on the real admin handler, which runs in this process. */
export async function consoleOn({ teardown }: Rig, { env }: Fleet): Promise<string> {
  const { url, stop } = await startConsole(
    new AdminApi(new URL('http://localhost:3000/'), {}, { exchange: inProcess(env, console.error) }),
    0,
  );
  teardown.add(stop);
  return url;
}
