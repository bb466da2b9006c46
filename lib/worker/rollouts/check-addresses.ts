import { isDeepStrictEqual } from 'node:util';
import { changedClusters } from '../../control/deployments/clusters.ts';
import { messageOf } from '../../model/errors.ts';
import type { Address, Database } from '../../model/route.ts';
import type { Cluster } from '../../model/settings.ts';
import type { TenantRecord } from '../../model/tenant.ts';
import { fromNow, MINUTE_MS } from '../../model/time.ts';
import { listDatabases } from '../../postgres/list-databases.ts';
import { commit, inParts, type Write } from '../../registry/commit.ts';
import { type RolloutRecord, rolloutWrite } from '../../registry/rollouts.ts';
import { readDeployment } from '../../registry/settings.ts';
import { findTenant } from '../../registry/tenants.ts';
import type { WorkerContext } from '../context.ts';
import { describeDatabase, takesRollouts, tenantsAfter } from './find-databases.ts';
import { endWrites, failureWrite, revised } from './writes.ts';

/** A new cluster can take minutes to answer. The sweep repeats the check meanwhile. */
const ANSWER_MS = 10 * MINUTE_MS;

/** A cluster, and the databases that its writer and each of its readers have. */
export interface Inventory {
  cluster: Cluster;
  servers: { address: Address; databases: Set<string> }[];
}

/** Looks for the tenants' databases at the addresses that a deployment proposes. Nothing has moved there yet. */
export async function checkAddresses(context: WorkerContext, rollout: RolloutRecord): Promise<void> {
  const { table, settings, log } = context;
  const deployment = await readDeployment(table);
  if (deployment?.rolloutId !== rollout.id)
    return commit(table, endWrites(rollout, 'A later deployment took its place.'));

  const changed = changedClusters(settings, deployment.settings);
  const { inventories, errors } = await takeInventories(context, changed);
  const refusal = await refuseMissing(context, rollout, inventories);
  if (refusal) return commit(table, refusal);
  const [error] = errors.values();
  if (!error) return commit(table, [rolloutWrite(revised(rollout, { status: 'succeeded' }))]);
  if (rollout.createdAt > fromNow(-ANSWER_MS))
    return log.warn('A new address does not answer yet.', { rolloutId: rollout.id, error });
  return commit(table, endWrites(rollout, error));
}

/** `errors` says, by id, why a cluster has no inventory. */
export async function takeInventories(context: WorkerContext, clusters: Cluster[]) {
  const inventories: Inventory[] = [];
  const errors = new Map<string, string>();
  async function take(cluster: Cluster) {
    const admin = await context.adminLogin(cluster, { reread: true });
    const list = async ({ host, port }: Address, index: number) => ({
      address: { host, port },
      databases: await listDatabases({ ...admin, host, port }, { writer: index === 0 }),
    });
    inventories.push({ cluster, servers: await Promise.all([cluster, ...cluster.readers].map(list)) });
  }
  const explain = ({ id }: Cluster, error: unknown) =>
    errors.set(
      id,
      `Cluster ${id} does not answer at its new address, so no route was moved there. Check the address, the ` +
        `security group and the admin secret. ${messageOf(error)}`,
    );
  await Promise.all(clusters.map((cluster) => take(cluster).catch((error) => explain(cluster, error))));
  return { inventories, errors };
}

/** The first of the cluster's servers that does not have the database. */
export const lacking = ({ servers }: Inventory, { name }: Database) =>
  servers.find(({ databases }) => !databases.has(name))?.address;

/** The database at the cluster's address, or `undefined` if it is there already or belongs to another cluster. */
export function withNewAddress(
  { id, host, port, tls, ca, readers }: Cluster,
  { cluster, database }: Pick<TenantRecord, 'cluster' | 'database'>,
): Database | undefined {
  if (cluster !== id || !database) return undefined;
  const known = [database.host, database.port, database.tls, database.ca, database.readers ?? []];
  if (isDeepStrictEqual(known, [host, port, tls, ca, readers])) return undefined;
  return { ...database, host, port, tls, ca, readers };
}

/**
 * Stores a failure for each tenant whose route would move to a server that lacks its database. If there is any, it
 * gives the writes that end the rollout. A deleted tenant does not count, so that one can be given up.
 */
export async function refuseMissing(
  { table }: WorkerContext,
  rollout: RolloutRecord,
  inventories: Inventory[],
): Promise<Write[] | undefined> {
  if (!inventories.length) return undefined;
  const failureOf = (tenant: TenantRecord | undefined) => {
    if (!tenant || !takesRollouts(tenant) || tenant.deletion) return undefined;
    const inventory = inventories.find(({ cluster }) => withNewAddress(cluster, tenant));
    const address = inventory && lacking(inventory, tenant.database);
    const message = `Database ${tenant.database.name} is not at ${address?.host}:${address?.port}.`;
    return address && { ...describeDatabase(tenant), message };
  };
  const failures = [];
  for await (const listed of tenantsAfter(table)) {
    const failure = failureOf(listed) && failureOf(await findTenant(table, listed.id));
    if (failure) failures.push(failure);
  }
  if (!failures.length) return undefined;

  const writes = failures.map((failure) => failureWrite(rollout.id, failure));
  for (const part of inParts(writes)) await commit(table, part);
  const clusters = [...new Set(failures.map(({ cluster }) => cluster))].join(' and ');
  return endWrites(
    { ...rollout, tally: { ...rollout.tally, failed: rollout.tally.failed + failures.length } },
    `The new address of cluster ${clusters} lacks ${failures.length} of the tenants' databases, so no route was ` +
      'moved. If you did not mean to move the cluster, undo the change that replaced it or named another server. ' +
      'If you did, copy these databases there or delete their tenants, and deploy again.',
  );
}
