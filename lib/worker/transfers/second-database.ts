import { hasRoom } from '../../control/fleet/spares.ts';
import { createDatabase, dropDatabase } from '../../postgres/databases.ts';
import { DatabaseBusy } from '../../postgres/errors.ts';
import { refuseLogin } from '../../postgres/logins.ts';
import { newDatabaseNames, newPassword } from '../../postgres/names.ts';
import type { AdminSession } from '../../postgres/session.ts';
import { countDatabaseWrite, readClusters, recountDatabaseWrite } from '../../registry/clusters.ts';
import { changeTenant, findTenant } from '../../registry/tenants.ts';
import { markUnused, readMark } from '../audit/marks.ts';
import { placeDatabase, withAdminSession } from '../clusters.ts';
import type { WorkerContext } from '../context.ts';
import { stillRunning, TransferFailed, type Transferring } from './record.ts';

/** Another worker holds the second database's lock, and so is doing this transfer. */
export class TransferTaken extends Error {
  override readonly name = 'TransferTaken';
}

/**
 * Runs `use` as the only worker on this transfer, under the lock of its second database and with the tenant read again.
 * The first call chooses that database's cluster and name, and counts it there.
 */
export async function withSecondDatabase<T>(
  context: WorkerContext,
  known: Transferring,
  use: (second: AdminSession, tenant: Transferring) => Promise<T>,
): Promise<T> {
  const placed = known.transfer.database ? known : await place(context, known);
  return withSecondLock(context, placed, async (second) => {
    const tenant = stillRunning(await findTenant(context.table, known.id), known);
    // Only a restored registry can list as unfinished a transfer whose database the tenant has been let into.
    if ((await readMark(context, second))?.mark?.tenant)
      throw new TransferFailed('It had finished before the registry was restored.');
    return use(second, tenant);
  });
}

export async function withSecondLock<T>(
  context: WorkerContext,
  { transfer: { cluster, database = '' } }: Transferring,
  use: (second: AdminSession) => Promise<T>,
): Promise<T> {
  let locked = false;
  try {
    return await withAdminSession(context, cluster, database, (second) => {
      locked = true;
      return use(second);
    });
  } catch (error) {
    throw error instanceof DatabaseBusy && !locked ? new TransferTaken(error.message) : error;
  }
}

/** Makes it empty, whatever an earlier attempt left. Nobody knows its password until the switch gives it one. */
export async function createSecondDatabase(
  context: WorkerContext,
  second: AdminSession,
  { id, limits, transfer: { cluster = '' } }: Transferring,
): Promise<void> {
  if (await readMark(context, second)) await dropDatabase(second);
  await createDatabase(second, {
    password: newPassword(),
    limits: { ...context.settings.roleLimits, ...limits },
  });
  await markUnused(context, second, { cluster, builtFor: id });
  await refuseLogin(second);
}

async function place(context: WorkerContext, known: Transferring): Promise<Transferring> {
  const { table, settings } = context;
  const wanted = known.transfer.cluster;
  const record = (cluster: string, database: string, isExtra: boolean) =>
    changeTenant(table, known.id, async (latest) => {
      const { transfer } = stillRunning(latest, known);
      const state = (await readClusters(table, settings)).find(({ id }) => id === cluster);
      if (transfer.database || !state || (isExtra && !hasRoom(state))) return undefined;
      const count = isExtra ? countDatabaseWrite(state) : recountDatabaseWrite(cluster);
      return { set: { transfer: { ...transfer, cluster, database } }, writes: [count] };
    });

  // Beside the tenant's own it stays only a while, so a cluster that is full or closed must not prevent a restore.
  if (!wanted && known.cluster) await record(known.cluster, newDatabaseNames().name, false);
  else {
    await placeDatabase(
      context,
      ({ id }) => (wanted ?? id) === id,
      async (cluster, { name }) => void (await record(cluster.id, name, true)),
    );
  }
  const tenant = stillRunning(await findTenant(table, known.id), known);
  if (tenant.transfer.database) return tenant;
  const cluster = wanted ?? known.cluster;
  throw new Error(
    cluster
      ? `Cluster ${cluster} is full, closed, down or no longer part of the deployment.`
      : 'Every cluster is full, closed or down. Add one, open one or raise a capacity.',
  );
}
