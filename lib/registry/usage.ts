import { deflateSync, inflateSync } from 'node:zlib';
import pMap from 'p-map';
import { DAY_MS } from '../model/time.ts';
import { type HourUsage, type Reading, type Sample, USAGE_DAYS } from '../model/usage.ts';
import { collect } from './collect.ts';
import { isNew, keptFor, put, type Write } from './commit.ts';
import { keys } from './layout.ts';
import { inPartition, type Table } from './table.ts';

// DynamoDB bills a write by the kilobyte, so many tenants share an item, as compressed rows of JSON. The rows hold ids
// and numbers, and no name or domain that a purge would have to find. The order of their columns is stored.

/** About 250 KB, of the 400 that an item holds. */
const READINGS_PER_ITEM = 4000;
const CLUSTERS_AT_ONCE = 16;
const KEPT_MS = (USAGE_DAYS + 1) * DAY_MS;

const pack = (rows: unknown[]) => deflateSync(JSON.stringify(rows));
const unpack = <Row>(packed: Uint8Array) => JSON.parse(inflateSync(packed).toString()) as Row[];

type Three = [number, number, number];
type ReadingRow = [
  id: string,
  size: number,
  connections: number,
  oid: number,
  counters: Three,
  last: Three,
  hour: Three,
  most: number,
  left?: boolean,
];

const toRow = ({
  tenantId,
  sizeBytes,
  connections,
  counters,
  last,
  hour,
  left = false,
}: Reading): ReadingRow => [
  tenantId,
  sizeBytes,
  connections,
  counters.oid,
  [counters.transactions, counters.activeMs, counters.runningMs],
  [last.ms, last.transactions, last.busyMs],
  [hour.ms, hour.transactions, hour.busyMs],
  hour.connections,
  left,
];

function fromRow([
  tenantId,
  sizeBytes,
  connections,
  oid,
  counters,
  last,
  hour,
  most,
  left,
]: ReadingRow): Reading {
  const gain = ([ms, transactions, busyMs]: Three) => ({ ms, transactions, busyMs });
  const [transactions, activeMs, runningMs] = counters;
  return {
    tenantId,
    sizeBytes,
    connections,
    counters: { oid, transactions, activeMs, runningMs },
    last: gain(last),
    hour: { ...gain(hour), connections: most },
    left,
  };
}

type SamplePart = Omit<Sample, 'readings'> & { rows: Uint8Array };

/** Commit them together. */
export function sampleWrites({ readings, ...sample }: Sample): Write[] {
  return Array.from({ length: Math.ceil(readings.length / READINGS_PER_ITEM) || 1 }, (_, part) => {
    const rows = pack(readings.slice(part * READINGS_PER_ITEM, (part + 1) * READINGS_PER_ITEM).map(toRow));
    return put(keys.sample(sample.cluster, part), { ...sample, rows, ...keptFor(KEPT_MS) });
  });
}

export async function readSample(table: Table, cluster: string): Promise<Sample | undefined> {
  const parts = await collect(table.all<SamplePart>(inPartition(keys.sample(cluster, 0).pk)));
  if (!parts[0]) return undefined;
  const { rows, ...sample } = parts[0];
  // A cluster that has shrunk leaves older parts behind.
  const current = parts.filter(({ at }) => at === sample.at);
  return { ...sample, readings: current.flatMap((part) => unpack<ReadingRow>(part.rows)).map(fromRow) };
}

export async function readSamples(table: Table, clusters: { id: string }[]): Promise<Sample[]> {
  const samples = await pMap(clusters, ({ id }) => readSample(table, id), { concurrency: CLUSTERS_AT_ONCE });
  return samples.filter((sample) => sample !== undefined);
}

type HourRow = [
  id: string,
  size: number,
  connections: number,
  transactionsPerSecond: number | null,
  busy: number | null,
];

/** One of 1,024, so that an item is under a kilobyte at 10,000 tenants, and a tenant's month is one query. */
const shardOf = (tenantId: string) => tenantId.slice(2, 4);

/** In a fixed order, and each fails if it has been written before. */
export function hourWrites(hour: string, tenants: Map<string, HourUsage>): Write[] {
  const shards = new Map<string, HourRow[]>();
  for (const [id, { sizeBytes, connections, transactionsPerSecond = null, busy = null }] of tenants) {
    const rows = shards.get(shardOf(id)) ?? [];
    shards.set(shardOf(id), [...rows, [id, sizeBytes, connections, transactionsPerSecond, busy]]);
  }
  return [...shards.keys()]
    .sort()
    .map((shard) =>
      put(keys.usageHour(shard, hour), { hour, rows: pack(shards.get(shard)!), ...keptFor(KEPT_MS) }, isNew),
    );
}

/** Oldest first. */
export async function readHours(table: Table, tenantId: string, since: string): Promise<HourUsage[]> {
  const items = table.all<{ hour: string; rows: Uint8Array }>({
    KeyConditionExpression: 'pk = :pk AND sk >= :since',
    ExpressionAttributeValues: { ':pk': keys.usageHour(shardOf(tenantId), '').pk, ':since': since },
  });
  const hours: HourUsage[] = [];
  for await (const { hour, rows } of items) {
    const row = unpack<HourRow>(rows).find(([id]) => id === tenantId);
    if (!row) continue;
    const [, sizeBytes, connections, transactionsPerSecond, busy] = row;
    hours.push({
      hour,
      sizeBytes,
      connections,
      ...(transactionsPerSecond !== null && busy !== null && { transactionsPerSecond, busy }),
    });
  }
  return hours;
}

const OPEN_HOUR = keys.control('usage');

/** The hour that the samples are adding up. Those before it have been stored. */
export const readOpenHour = async (table: Table) => (await table.get<{ hour: string }>(OPEN_HOUR))?.hour;

export const openHourWrite = (hour: string): Write => put(OPEN_HOUR, { hour });
