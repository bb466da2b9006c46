import { tenantEvent } from '../../model/events.ts';
import type { TenantRecord } from '../../model/tenant.ts';
import { now } from '../../model/time.ts';
import { dropDatabase } from '../../postgres/databases.ts';
import type { AdminSession } from '../../postgres/session.ts';
import { releaseClaim } from '../../registry/claims.ts';
import { uncountDatabaseWrite } from '../../registry/clusters.ts';
import { commit, emit, ignoreStale, retryOnConflict } from '../../registry/commit.ts';
import { FORGOTTEN, type ForgottenRecord, purgingWrite } from '../../registry/forgotten.ts';
import { allSchemas, removeSchema } from '../../registry/schemas.ts';
import { changeTenant, findTenant, getTenant, purgeWrites } from '../../registry/tenants.ts';
import { addPurged, duePurged, eraseTraces, takePurged } from '../../registry/traces.ts';
import { checkAgainstMark } from '../audit/check-tenant.ts';
import { unlistForgotten } from '../audit/forgotten.ts';
import { isAudited, withAdminSession } from '../clusters.ts';
import { forTenant, type WorkerContext } from '../context.ts';
import { report } from '../failure.ts';
import { eraseCopies } from '../transfers/erase.ts';

export const isPurgeDue = ({ deletion }: TenantRecord) =>
  !!deletion && (!!deletion.purging || deletion.purgeAt <= now());

/** Erases all of a tenant but an adopted database. Its record goes last, so that any step that fails is tried again. */
export async function purge(context: WorkerContext, id: string): Promise<void> {
  const { table, log } = context;
  const known = await getTenant(table, id);
  const purging = await (known.database && !known.adopted
    ? withAdminSession(context, known.cluster, known.database.name, (session) =>
        checkAndBegin(context, session, known),
      )
    : beginPurge(context, id));
  if (!purging) return;

  // The copies go first, so that a move ends while it has its source. A bucket that is out of reach keeps no database.
  await eraseCopies(context, id).finally(() => dropDatabases(context, id));
  for await (const { name } of allSchemas(table, id)) await commit(table, [removeSchema(id, name)]);
  await eraseTraces(table, id);
  await retryOnConflict(async () => {
    const tenant = await findTenant(table, id);
    if (!tenant) return;
    await commit(table, [
      ...purgeWrites(tenant),
      ...(tenant.cluster ? [uncountDatabaseWrite(tenant.cluster)] : []),
      ...(tenant.claims ?? []).map(releaseClaim),
      emit(tenantEvent('TenantPurged', tenant)),
      addPurged(id),
    ]);
    log.info('Tenant purged', { cluster: tenant.cluster, database: tenant.database?.name });
  });
}

/**
 * For the sweep: a second pass, once the hold on a purged tenant's domains has ended. It also finds what the index
 * had yet to list, the purge's own event, and whatever work that was under way has written since.
 */
export async function finishPurges(context: WorkerContext): Promise<void> {
  const { table } = context;
  for await (const { tenantId } of duePurged(table)) {
    if (Date.now() > context.deadline) return;
    await finishPurge(context, tenantId).catch((error) =>
      report(forTenant(context, tenantId), 'Purge not finished', error),
    );
  }
}

async function finishPurge(context: WorkerContext, id: string): Promise<void> {
  const { table } = context;
  // A forgotten database can bring a purged tenant back under the same id.
  if (!(await findTenant(table, id))) {
    await eraseCopies(context, id);
    if (!(await eraseTraces(table, id))) return;
  }
  await commit(table, [takePurged(id)]);
}

async function dropDatabases(context: WorkerContext, id: string): Promise<void> {
  const { adopted, cluster, database, deletion } = await getTenant(context.table, id);
  if (database && !adopted) await withAdminSession(context, cluster, database.name, dropDatabase);
  if (deletion?.requested) await dropForgotten(context, id);
}

/** Drops the forgotten databases whose mark names the tenant, unless one is given to a tenant first. */
async function dropForgotten(context: WorkerContext, id: string): Promise<void> {
  const { table, log } = context;
  for await (const forgotten of table.all<ForgottenRecord>(FORGOTTEN)) {
    const { cluster, database, tenant } = forgotten;
    if (tenant?.id !== id) continue;
    await withAdminSession(context, cluster, database, async (session) => {
      await commit(table, [purgingWrite(forgotten)]);
      await dropDatabase(session);
      await unlistForgotten(context, forgotten);
      log.info('Forgotten database purged', { cluster, database });
    }).catch(ignoreStale);
  }
}

/** Resolves to false instead if the deletion has been undone, even at a time that the registry has forgotten. */
async function checkAndBegin(context: WorkerContext, session: AdminSession, { id, cluster }: TenantRecord) {
  if (await checkAgainstMark(context, session, id)) return false;
  if (!(await isAudited(context, cluster)))
    throw new Error(`Nothing is purged from cluster ${cluster} until the sweep has audited it.`);
  return beginPurge(context, id);
}

/** `purging` is stored before anything is dropped, so a racing restore either gets an intact tenant or is refused. */
async function beginPurge({ table }: WorkerContext, id: string): Promise<boolean> {
  const { deletion } = await changeTenant(table, id, (tenant) =>
    tenant.deletion && !tenant.deletion.purging && isPurgeDue(tenant)
      ? { set: { deletion: { ...tenant.deletion, purging: true } } }
      : undefined,
  );
  return deletion?.purging === true;
}
