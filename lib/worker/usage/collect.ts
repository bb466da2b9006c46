import pMap from 'p-map';
import { fromNow, MINUTE_MS, now } from '../../model/time.ts';
import { hourOf, hoursOf } from '../../model/usage.ts';
import { type ClusterState, readClusters, usageWrite } from '../../registry/clusters.ts';
import { collect } from '../../registry/collect.ts';
import { commit, ignoreStale, inParts } from '../../registry/commit.ts';
import { readDiscards } from '../../registry/discards.ts';
import { FORGOTTEN, type ForgottenRecord } from '../../registry/forgotten.ts';
import type { Table } from '../../registry/table.ts';
import {
  hourWrites,
  openHourWrite,
  readOpenHour,
  readSample,
  readSamples,
  sampleWrites,
} from '../../registry/usage.ts';
import type { WorkerContext } from '../context.ts';
import { report } from '../failure.ts';
import { measure } from './measure.ts';

/** A fleet with up to this many databases is measured by every sweep, and a larger one by every fifth. */
const SMALL_FLEET = 200;
const LARGE_FLEET_EVERY_MS = 4.5 * MINUTE_MS;
const CLUSTERS_AT_ONCE = 8;

/** For the sweep. It measures the clusters that are due, the longest overdue first, and leaves the rest to the next. */
export async function collectUsage(context: WorkerContext): Promise<void> {
  const clusters = await readClusters(context.table, context.settings);
  const hour = await openHour(context);
  const isSmall = clusters.reduce((sum, { databases }) => sum + databases, 0) <= SMALL_FLEET;
  const lastTime = ({ usage }: ClusterState) => usage?.measuredAt ?? '';
  const due = clusters
    .filter((cluster) => !cluster.down && (isSmall || lastTime(cluster) < fromNow(-LARGE_FLEET_EVERY_MS)))
    .sort((a, b) => lastTime(a).localeCompare(lastTime(b)));

  if (due.length === 0) return;
  const unserved = await readUnserved(context.table);
  await pMap(
    due,
    (cluster) =>
      update(context, cluster, hour, unserved).catch((error) =>
        report(context, 'Usage not measured', error, { cluster: cluster.id }),
      ),
    { concurrency: CLUSTERS_AT_ONCE },
  );
}

/** The databases that may still have a tenant's mark, though no route leads there. */
async function readUnserved(table: Table): Promise<Set<string>> {
  const records = [...(await readDiscards(table)), ...(await collect(table.all<ForgottenRecord>(FORGOTTEN)))];
  return new Set(records.map(({ database }) => database));
}

async function update(
  context: WorkerContext,
  cluster: ClusterState,
  hour: string,
  unserved: Set<string>,
): Promise<void> {
  const { table, deadline } = context;
  const at = now();
  // A sample of the next hour would replace the sums of this one before they are stored.
  if (Date.now() > deadline || hourOf(at) !== hour) return;
  const { sample, usage } = await measure(
    context,
    cluster,
    at,
    await readSample(table, cluster.id),
    unserved,
  );
  await commit(table, [usageWrite(cluster, usage), ...sampleWrites(sample)]).catch(ignoreStale);
}

/** Once an hour is over, it stores what the samples have added up for it. Resolves to the hour that is now open. */
async function openHour({ table, settings }: WorkerContext): Promise<string> {
  const [open, hour] = [await readOpenHour(table), hourOf(now())];
  if (open === hour) return hour;
  // Another worker's clock is a moment ahead. A greater difference was a wrong clock, which must not stop the collection.
  if (open !== undefined && open > hour && open <= fromNow(MINUTE_MS)) return open;
  if (open !== undefined && open < hour) {
    const writes = hourWrites(open, hoursOf(await readSamples(table, settings.clusters), open));
    for (const part of inParts(writes)) await commit(table, part).catch(ignoreStale);
  }
  await commit(table, [openHourWrite(hour)]);
  return hour;
}
