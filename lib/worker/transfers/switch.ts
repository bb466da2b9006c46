import { tenantEvent } from '../../model/events.ts';
import { type Database, isSameAddress } from '../../model/route.ts';
import type { TenantRecord } from '../../model/tenant.ts';
import { fromNow, now } from '../../model/time.ts';
import { applyLimits } from '../../postgres/limits.ts';
import { allowLogin, setPassword } from '../../postgres/logins.ts';
import { appRole, newPassword } from '../../postgres/names.ts';
import type { AdminSession } from '../../postgres/session.ts';
import { backupRequest, backupWrite, newBackup } from '../../registry/backups.ts';
import { releaseClaim } from '../../registry/claims.ts';
import { discardWrite } from '../../registry/discards.ts';
import { readReleaseRecord, readSettings, releaseIsStill } from '../../registry/settings.ts';
import { changeTenant, getTenant, type TenantChange } from '../../registry/tenants.ts';
import { checkAgainstMark, isAhead } from '../audit/check-tenant.ts';
import { markRetired, readMark, writeTenantMark } from '../audit/marks.ts';
import { retryWhileBusy, withAdminSession } from '../clusters.ts';
import { clusterOf, type WorkerContext } from '../context.ts';
import { Superseded } from '../release.ts';
import { mayLogIn } from '../tenants/pending.ts';
import { stillRunning, TransferFailed, type Transferring } from './record.ts';
import { TransferTaken } from './second-database.ts';

export interface Switch {
  /** Must leave the old database's login refused. There is no session for a clone, or for an adopted database. */
  fence(old: AdminSession | undefined): Promise<void>;
  /** The digest that the second database was migrated to, which must still be current. Without it, the tenant's stays. */
  release?: string;
  schemaVersion?: string;
  /** How long the old database is kept, shut. */
  keepMs?: number;
  /** Back up the old database once it is shut, and keep it until that backup is ready. */
  undo?: boolean;
}

/** About ten seconds. */
const LOCK_ATTEMPTS = 40;

/**
 * Shuts the tenant's database, gives the tenant the second one, and opens that. One registry transaction decides. If
 * the worker dies on either side of it, the tenant is `pending`, and the ordinary worker opens whichever is its own.
 */
export async function switchDatabase(
  context: WorkerContext,
  known: Transferring,
  second: AdminSession,
  options: Switch,
): Promise<void> {
  const database = await newLogin(context, known, second);
  const { cluster, database: own } = known;
  const run = (old?: AdminSession) => switchLocked(context, known, { old, second, database }, options);
  if (!cluster || !own) return run();
  await retryWhileBusy(() => withAdminSession(context, cluster, own.name, run), LOCK_ATTEMPTS);
}

async function newLogin(context: WorkerContext, { transfer }: Transferring, second: AdminSession) {
  const settings = await readSettings(context.table);
  const { host, port, tls, ca, readers } = clusterOf({ ...context, settings }, transfer.cluster);
  if (!isSameAddress({ host, port }, second.admin))
    throw new Error(`Cluster ${transfer.cluster} was given another address meanwhile.`);
  const [names, password] = [{ name: second.name, user: appRole(second.name) }, newPassword()];
  await setPassword(second, password);
  const sealedPassword = await context.keyring.seal(password, names);
  return { host, port, tls, ca, readers, ...names, sealedPassword };
}

async function switchLocked(
  context: WorkerContext,
  known: Transferring,
  { old, second, database }: { old?: AdminSession; second: AdminSession; database: Database },
  options: Switch,
): Promise<void> {
  const { table, log } = context;
  const { id } = known;
  const oldState = old && (await readMark(context, old));
  if (old && isAhead(oldState?.mark, await getTenant(table, id))) {
    await checkAgainstMark(context, old, id);
    throw new TransferFailed("The registry is older than the tenant's database.");
  }
  await requireRelease(context, options);
  const before = await changeTenant(table, id, (latest) => {
    const { transfer, pending, dueAt } = stillRunning(latest, known);
    if (latest.database?.name !== known.database?.name)
      throw new TransferFailed('The tenant was given another database meanwhile.');
    requireRoutedTo(old, latest);
    const reopening = old && { pending: true, dueAt: pending ? dueAt : now() };
    return {
      set: { transfer: { ...transfer, step: 'switching', switchingAt: latest.revision }, ...reopening },
    };
  });

  await options.fence(old).catch(async (error) => {
    if (old && oldState?.exists && mayLogIn(await getTenant(table, id))) await allowLogin(old);
    throw error;
  });
  const after = await changeTenant(table, id, async (latest) => {
    // The ordinary worker writes a mark before it allows a login, so this shows that the lock was lost.
    if (latest.marked !== before.marked) throw new Error('The old database was opened again.');
    const tenant = stillRunning(latest, known);
    const { step, switchingAt } = tenant.transfer;
    // The second database's lock was lost, and its new holder may have changed it.
    if (step !== 'switching' || switchingAt !== before.transfer?.switchingAt)
      throw new TransferTaken('Another worker has taken over the transfer.');
    requireRoutedTo(old, latest);
    await requireRelease(context, options);
    return switchChange(tenant, database, {
      ...options,
      undo: options.undo && oldState?.exists,
    });
  });

  // Before the login is allowed, so that no write lies in a database that is marked as unused.
  await writeTenantMark(context, second, after);
  // They may have changed since the database was made, and every router is about to connect.
  await applyLimits(second, { ...context.settings.roleLimits, ...after.limits });
  if (mayLogIn(after)) await allowLogin(second);
  log.info('Route switched', { cluster: after.cluster, database: second.name, from: old?.name });
  if (old) await markRetired(context, old, { ...before, marked: after.marked });
}

/** A deployment can give a cluster another address. Shutting the database at the wrong one would stop no write. */
function requireRoutedTo(old: AdminSession | undefined, { cluster, database }: TenantRecord): void {
  if (old && database && !isSameAddress(database, old.admin))
    throw new Error(`Cluster ${cluster} was given another address meanwhile.`);
}

/** The rollout of a newer release may have passed this tenant already. */
async function requireRelease({ table }: WorkerContext, { release }: Switch): Promise<void> {
  if (release !== undefined && (await readReleaseRecord(table))?.digest !== release)
    throw new Superseded('A newer release has begun to roll out.');
}

function switchChange(tenant: Transferring, database: Database, options: Switch): TenantChange {
  const { id: tenantId, transfer, claims = [], status } = tenant;
  const { release, schemaVersion, keepMs = 0 } = options;
  const retired = tenant.cluster &&
    tenant.database && { cluster: tenant.cluster, database: tenant.database.name };
  const { external } = transfer;
  const undo =
    retired && options.undo
      ? newBackup({ tenantId, origin: 'undo', retired, schemaVersion: tenant.schemaVersion, external })
      : undefined;
  return {
    set: {
      cluster: transfer.cluster,
      database,
      generation: (tenant.generation ?? 0) + 1,
      marked: (tenant.marked ?? 0) + 1,
      status: status === 'provisioning' ? 'active' : status,
      ...(release !== undefined && { release, schemaVersion }),
      ...{ adopted: undefined, claims: undefined, baseline: undefined, lost: undefined },
      // Catching up also gives the database any setting that a deployment changed while it was being filled.
      ...{ schemasOutdated: true, migrationRequested: tenant.revision },
      ...{ pending: true, dueAt: now(), failure: undefined },
      transfer: {
        ...transfer,
        switched: true,
        undoBackup: undo?.id,
        failure: undefined,
        outcome: { status: 'succeeded' },
      },
    },
    writes: [
      ...(release === undefined ? [] : [releaseIsStill(release)]),
      ...claims.map(releaseClaim),
      ...(retired
        ? [discardWrite({ ...retired, tenantId, retired: { until: fromNow(keepMs), backup: undo?.id } })]
        : []),
      ...(undo ? [backupWrite(undo), backupRequest(undo)] : []),
    ],
    events: status === 'provisioning' ? [tenantEvent('TenantActivated', tenant)] : [],
  };
}
