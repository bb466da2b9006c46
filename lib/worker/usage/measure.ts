import type { Cluster } from '../../model/settings.ts';
import {
  addGains,
  type ClusterUsage,
  gainBetween,
  hourOf,
  NO_GAIN,
  ratesOf,
  type Reading,
  type Sample,
  withUnreported,
} from '../../model/usage.ts';
import { withConnection } from '../../postgres/connection.ts';
import { countConnections } from '../../postgres/server.ts';
import { readCounters, readSizes } from '../../postgres/usage.ts';
import { readTenantIds } from '../audit/marks.ts';
import type { WorkerContext } from '../context.ts';

const TIMEOUT_MS = 15_000;

/** Measures every tenant of a cluster over one connection, and compares the counters with those of the sample before. */
export async function measure(
  context: WorkerContext,
  cluster: Cluster,
  at: string,
  before: Sample | undefined,
  unserved = new Set<string>(),
): Promise<{ sample: Sample; usage: ClusterUsage }> {
  const options = { timeoutMs: TIMEOUT_MS, catalogOnly: true };
  const { tenantIds, server, connections, sizes } = await withConnection(
    await context.adminLogin(cluster),
    options,
    async (client) => {
      const tenantIds = await readTenantIds(context, cluster, client);
      const [server, connections] = [await readCounters(client), await countConnections(client)];
      // In another order each time, so that it is not always the same ones that there is no time for.
      const names = [...tenantIds.keys()];
      const first = Math.floor(Math.random() * names.length);
      const sizes = await readSizes(client, [...names.slice(first), ...names.slice(0, first)], TIMEOUT_MS);
      return { tenantIds, server, connections, sizes };
    },
  );

  const earlier = new Map(before?.readings.map((reading) => [reading.tenantId, reading]));
  const ms = before?.startedAt === server.startedAt ? server.clock - before.clock : 0;
  const isSameHour = before !== undefined && hourOf(before.at) === hourOf(at);
  const readings = server.databases.flatMap(
    ({ name, connections, active, inTransaction, ...counted }): Reading[] => {
      const tenantId = tenantIds.get(name);
      if (tenantId === undefined || unserved.has(name)) return [];
      const previous = earlier.get(tenantId);
      const sizeBytes = sizes.get(name) ?? previous?.sizeBytes;
      if (sizeBytes === undefined) return [];
      // The counters of one that had left are from longer ago than `ms`.
      const known = previous?.left ? undefined : previous?.counters;
      const counters = withUnreported(known, counted, ms, { active, inTransaction });
      const last = gainBetween(known, counters, ms);
      const sofar = (isSameHour && previous?.hour) || { ...NO_GAIN, connections: 0 };
      const hour = { ...addGains(sofar, last), connections: Math.max(sofar.connections, connections) };
      return [{ tenantId, sizeBytes, connections, counters, last, hour }];
    },
  );

  for (const { tenantId } of readings) earlier.delete(tenantId);
  const left = isSameHour ? [...earlier.values()].map((reading) => ({ ...reading, left: true })) : [];

  return {
    sample: {
      cluster: cluster.id,
      at,
      clock: server.clock,
      startedAt: server.startedAt,
      readings: [...readings, ...left],
    },
    usage: {
      measuredAt: at,
      sizeBytes: readings.reduce((sum, { sizeBytes }) => sum + sizeBytes, 0),
      connections: connections.open,
      maxConnections: connections.usable,
      ...ratesOf({ ...readings.map(({ last }) => last).reduce(addGains, NO_GAIN), ms }),
    },
  };
}
