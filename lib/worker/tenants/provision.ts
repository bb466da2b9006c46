import { hasRoom, prepareSpareClaim, readFleetState } from '../../control/fleet/spares.ts';
import type { Database } from '../../model/route.ts';
import type { TenantRecord } from '../../model/tenant.ts';
import { Unreachable } from '../../postgres/errors.ts';
import type { Release } from '../../postgres/release.ts';
import { type ClusterState, countDatabaseWrite, readClusters } from '../../registry/clusters.ts';
import { addDiscard } from '../../registry/discards.ts';
import { changeTenant, findTenant } from '../../registry/tenants.ts';
import { checkAgainstMark } from '../audit/check-tenant.ts';
import { markTenant } from '../audit/marks.ts';
import { placeDatabase, withAdminSession } from '../clusters.ts';
import type { WorkerContext } from '../context.ts';
import { buildDatabase, passwordOf } from '../databases.ts';
import { currentRelease, recordMigrated } from '../release.ts';
import { activation, settledFields } from './pending.ts';

/** Does the next step for a provisioning tenant: gives it a database, or builds the one it has and activates it. */
export async function provision(context: WorkerContext, tenant: TenantRecord): Promise<void> {
  if (tenant.status !== 'provisioning') return awaitDatabase(context, tenant);
  if (awaitsLoad(tenant)) return awaitLoad(context, tenant);
  const release = await currentRelease(context);
  if (!tenant.database) return assignDatabase(context, tenant);
  try {
    await build(context, release, tenant, tenant.database);
  } catch (error) {
    const lost =
      error instanceof Unreachable || !context.settings.clusters.some(({ id }) => id === tenant.cluster);
    if (!lost || !(await canMove(context, tenant))) throw error;
    await leaveCluster(context, tenant, tenant.database);
  }
}

/** For a tenant that had to leave another tenant's database. It gets its own as soon as it is to be served. */
async function awaitDatabase({ table }: WorkerContext, { id }: TenantRecord): Promise<void> {
  const nothingAsked = {
    rotationRequested: undefined,
    resetRequested: undefined,
    migrationRequested: undefined,
    limitsRequested: undefined,
  };
  await changeTenant(table, id, (tenant) => {
    if (tenant.database || tenant.status === 'provisioning') return undefined;
    if (tenant.status === 'active') return { set: { status: 'provisioning' } };
    return { set: { ...nothingAsked, ...settledFields({ ...tenant, ...nothingAsked }) } };
  });
}

/** A clone gets its database from its transfer. If that has failed, it must not be given an empty one. */
const awaitsLoad = ({ status, database, generation, transfer, lastTransfer }: TenantRecord) =>
  status === 'provisioning' && !database && !generation && (transfer ?? lastTransfer)?.kind === 'clone';

/** What was asked for meanwhile stays on the record, and is done after the switch. */
async function awaitLoad({ table }: WorkerContext, { id }: TenantRecord): Promise<void> {
  await changeTenant(table, id, (tenant) =>
    awaitsLoad(tenant) ? { set: { pending: false, dueAt: tenant.expiresAt } } : undefined,
  );
}

const needsDatabase = ({ status, database }: TenantRecord) => status === 'provisioning' && !database;

const isWaitingFor = (tenant: TenantRecord | undefined, { name }: Database) =>
  tenant?.status === 'provisioning' && tenant.database?.name === name;

/**
 * Claims a spare. If there is none it assigns a new database, never listed as a spare, so no other tenant can
 * take it.
 */
async function assignDatabase(context: WorkerContext, { id, pinnedCluster }: TenantRecord): Promise<void> {
  const { table, settings } = context;
  const after = await changeTenant(table, id, async (tenant) => {
    const spare =
      needsDatabase(tenant) && (await prepareSpareClaim(table, await readFleetState(table), pinnedCluster));
    return spare ? { set: spare.fields, writes: spare.writes } : undefined;
  });
  if (!needsDatabase(after)) return;

  const isSuitable = (cluster: ClusterState) => (pinnedCluster ?? cluster.id) === cluster.id;
  const placed = await placeDatabase(context, isSuitable, async (cluster, database) => {
    await changeTenant(table, id, async (tenant) => {
      const stillHasRoom = (await readClusters(table, settings)).some(
        (latest) => latest.id === cluster.id && hasRoom(latest),
      );
      if (!stillHasRoom || !needsDatabase(tenant)) return undefined;
      return { set: { cluster: cluster.id, database }, writes: [countDatabaseWrite(cluster)] };
    });
  });
  if (placed) return;
  throw new Error(
    pinnedCluster
      ? `Cluster ${pinnedCluster} is full, closed or down, and the registration asked for it.`
      : 'Every cluster is full, closed or down. Add one, open one or raise a capacity.',
  );
}

const build = (
  context: WorkerContext,
  release: Release,
  { id, cluster = '', sandbox }: TenantRecord,
  database: Database,
) =>
  withAdminSession(context, cluster, database.name, async (session) => {
    if (!isWaitingFor(await findTenant(context.table, id), database)) return;
    if (await checkAgainstMark(context, session, id)) return;
    const migrated = await buildDatabase(context, session, release, await passwordOf(context, database), {
      cluster,
      tenantId: id,
      seed: sandbox,
    });
    await markTenant(context, session, id);
    await recordMigrated(context, id, release, migrated, (tenant) =>
      isWaitingFor(tenant, database) ? activation(tenant) : undefined,
    );
    context.log.info('Database built', { cluster, database: database.name });
  });

async function canMove({ table, settings }: WorkerContext, { cluster, pinnedCluster }: TenantRecord) {
  const clusters = await readClusters(table, settings);
  const answers = clusters.some(({ id, down }) => id === cluster && !down);
  return !pinnedCluster && !answers && clusters.some((other) => hasRoom(other) && !other.down);
}

/** Nothing has been routed to the database yet, so the tenant can start again elsewhere. */
async function leaveCluster(
  { table }: WorkerContext,
  { id, cluster = '' }: TenantRecord,
  database: Database,
) {
  const set = { cluster: undefined, database: undefined, release: undefined, schemaVersion: undefined };
  await changeTenant(table, id, (tenant) =>
    isWaitingFor(tenant, database) ? { set, writes: [addDiscard(cluster, database.name)] } : undefined,
  );
}
