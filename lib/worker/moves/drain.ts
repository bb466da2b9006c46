import { isDeepStrictEqual } from 'node:util';
import { acceptsTenants } from '../../control/fleet/spares.ts';
import { requestMove } from '../../control/tenants/move.ts';
import { TenancyError } from '../../model/errors.ts';
import type { Drain } from '../../model/move.ts';
import type { TenantRecord } from '../../model/tenant.ts';
import { type ClusterState, drainProgressWrite, readClusters } from '../../registry/clusters.ts';
import { collect } from '../../registry/collect.ts';
import { commit, ignoreStale } from '../../registry/commit.ts';
import { TENANT_LIST } from '../../registry/layout.ts';
import { inList } from '../../registry/table.ts';
import { changeTenant, findTenant } from '../../registry/tenants.ts';
import type { WorkerContext } from '../context.ts';
import { movingTenants } from './leftovers.ts';

/** In the whole fleet. Each takes replication slots and workers, of which a server has few. */
const MOVES_AT_ONCE = 3;
const MAX_BLOCKED = 20;

/** Starts the next moves off each cluster that is being drained, and records how far it is. */
export async function continueDrains(context: WorkerContext): Promise<void> {
  const { table, settings } = context;
  for (const { id, drain } of await readClusters(table, settings)) {
    if (!drain || drain.status === 'done') continue;
    const after = { ...drain, ...(await advance(context, id, drain)) };
    if (isDeepStrictEqual(after, drain)) continue;
    await commit(table, [drainProgressWrite(id, after)]).catch(ignoreStale);
  }
}

async function advance(context: WorkerContext, cluster: string, drain: Drain): Promise<Partial<Drain>> {
  const { table, settings } = context;
  const moving = await movingTenants(context);
  const clusters = await readClusters(table, settings);
  // A move is counted on its target only once the worker has begun it.
  const promised = moving
    .filter(({ transfer }) => !transfer?.database)
    .map(({ transfer }) => transfer?.cluster);
  let free = MOVES_AT_ONCE - moving.length;

  const blocked: Drain['blocked'] = [];
  const left = await tenantsOn(context, cluster);
  for (const tenant of left) {
    const { id, domains, status, transfer, resetRequested, checkup } = tenant;
    if (transfer || checkup || status === 'provisioning' || (resetRequested && status !== 'deleted'))
      continue;
    const target = chooseTarget(clusters, promised);
    const message = obstacleOf(tenant, drain) ?? (!target && 'Every other cluster is full, closed or down.');
    if (message) blocked.push({ tenantId: id, domain: domains[0] ?? id, message });
    if (message || !target || free <= 0) continue;
    free--;
    promised.push(target.id);
    await changeTenant(table, id, (latest) =>
      latest.cluster === cluster && !obstacleOf(latest, drain)
        ? requestMove(latest, { cluster: target.id, allowPause: drain.allowPause })
        : undefined,
    ).catch((error) => {
      // It has changed since the index listed it. The next pass sees how.
      if (!(error instanceof TenancyError)) throw error;
    });
  }
  const arriving = moving.some(({ transfer }) => transfer?.cluster === cluster);
  const status = arriving || left.length > blocked.length ? 'running' : left.length > 0 ? 'blocked' : 'done';
  return { status, tenantsLeft: left.length, blocked: blocked.slice(0, MAX_BLOCKED) };
}

/** The index lags, so those that it shows as moving are read again: their end is what leads here. */
async function tenantsOn({ table }: WorkerContext, cluster: string): Promise<TenantRecord[]> {
  const query = inList(TENANT_LIST);
  const listed = await collect(
    table.all<TenantRecord>({
      ...query,
      FilterExpression: '#cluster = :cluster OR transfer.#cluster = :cluster',
      ExpressionAttributeNames: { ...query.ExpressionAttributeNames, '#cluster': 'cluster' },
      ExpressionAttributeValues: { ...query.ExpressionAttributeValues, ':cluster': cluster },
    }),
  );
  const tenants = await Promise.all(
    listed.map(async (tenant) => (tenant.transfer ? findTenant(table, tenant.id) : tenant)),
  );
  return tenants.filter((tenant): tenant is TenantRecord => tenant?.cluster === cluster);
}

function obstacleOf({ status, lost, lastTransfer: last }: TenantRecord, drain: Drain): string | undefined {
  if (status === 'deleted') return 'It is deleted. Purge it, or restore it.';
  if (lost) return 'Its database is missing.';
  const tried = last?.kind === 'move' && last.status !== 'succeeded' && last.finishedAt >= drain.startedAt;
  return tried ? (last.message ?? 'Its move did not succeed.') : undefined;
}

function chooseTarget(clusters: ClusterState[], promised: (string | undefined)[]): ClusterState | undefined {
  const load = ({ id, databases, capacity }: ClusterState) =>
    (databases + promised.filter((cluster) => cluster === id).length) / capacity;
  return clusters
    .filter((cluster) => acceptsTenants(cluster) && load(cluster) < 1)
    .sort((a, b) => load(a) - load(b))[0];
}
