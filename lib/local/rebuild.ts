import { setTimeout as sleep } from 'node:timers/promises';
import { ownName } from '../control/author.ts';
import { sparesSettled } from '../control/fleet/spares.ts';
import { newRollout, startWrites } from '../control/rollouts/start.ts';
import { requestWork } from '../control/tenants/request-work.ts';
import { messageOf } from '../model/errors.ts';
import { newEvent } from '../model/events.ts';
import type { Login } from '../model/pg-client.ts';
import type { Settings } from '../model/settings.ts';
import type { TenantRecord } from '../model/tenant.ts';
import { MINUTE_MS } from '../model/time.ts';
import { withConnection } from '../postgres/connection.ts';
import { dropDatabase, emptyDatabase } from '../postgres/databases.ts';
import { withRoleLock } from '../postgres/role-sessions.ts';
import { withDatabaseLock } from '../postgres/session.ts';
import { collect } from '../registry/collect.ts';
import { commit, emit, retryOnConflict } from '../registry/commit.ts';
import { readCurrentRollout, readRollout } from '../registry/rollouts.ts';
import { allSchemas, schemaWrite } from '../registry/schemas.ts';
import {
  readReleaseRecord,
  readSettings,
  releaseWrite,
  type ReleaseRecord,
  settingsWrite,
} from '../registry/settings.ts';
import { readSpares } from '../registry/spares.ts';
import { Table } from '../registry/table.ts';
import { changeTenant, findTenant } from '../registry/tenants.ts';
import { tenantsAfter } from '../worker/rollouts/find-databases.ts';
import { endWrites } from '../worker/rollouts/writes.ts';
import { discardSpare } from '../worker/spares/discard.ts';
import { isLocalHost, LOOPBACK } from './net.ts';
import type { LocalStack } from './stack.ts';

// No deployed function holds this code, and no route leads to it. It empties the databases itself, and leaves requests
// in the registry from which the stack's worker migrates them. A rollout would also reach adopted databases.

const TIMEOUT_MS = 30 * MINUTE_MS;
const LOCK_WAIT_MS = MINUTE_MS;

/** A stack whose worker is running. */
type RunningStack = Pick<LocalStack, 'env' | 'clusters'>;

/** Domains, one for each tenant. */
export interface Affected {
  emptied: string[];
  adopted: string[];
}

export interface RebuildOptions {
  /** Called before anything is changed. It throws to cancel. */
  confirm: (affected: Affected) => Promise<void>;
  /** Those of a stack that is starting, which are stored first. */
  settings?: Settings;
  signal?: AbortSignal;
}

/** Makes every database again from the files as they now are. The tenants keep their ids, domains and schemas. */
export async function rebuild(
  stack: RunningStack,
  { confirm, settings, signal }: RebuildOptions,
): Promise<Affected> {
  const admins = localAdmins(stack);
  const table = new Table(stack.env).by({ actor: ownName({}), reason: 'tenantdb dev --rebuild' });
  try {
    if (settings) await commit(table, [settingsWrite(settings)]);
    const release = await readFiles(table, signal);
    await confirm(affectedOf(await collect(tenantsAfter(table))));

    for (const admin of admins.values()) await withConnection(admin, { timeoutMs: 5000 }, async () => {});
    await endRollout(table);
    await replaceSpares(table, release, signal);

    const tenants = await collect(tenantsAfter(table));
    for (const { id } of tenants) await empty(table, admins, id);
    await awaitMigrations(table, tenants.filter(isRebuilt), signal);
    return affectedOf(tenants);
  } finally {
    table.close();
  }
}

/** Each cluster's admin. Throws unless the registry and every cluster are on this machine. */
function localAdmins({ env, clusters }: RunningStack): Map<string | undefined, Login> {
  const urls = [env.AWS_ENDPOINT_URL_DYNAMODB ?? '', ...clusters.map(({ adminUrl }) => adminUrl)];
  if (!urls.every((url) => URL.canParse(url) && isLocalHost(new URL(url).host)))
    throw new Error('Only a local stack can be rebuilt, and stack.json does not describe one.');
  return new Map(
    clusters.map(({ id, adminUrl }) => {
      const { port, username: user, password } = new URL(adminUrl);
      const address = { host: LOOPBACK, port: Number(port), tls: false };
      return [id, { ...address, database: 'postgres', user, password: decodeURIComponent(password) }];
    }),
  );
}

const isRebuilt = ({ adopted, database, deletion }: TenantRecord) =>
  !adopted && database !== undefined && !deletion?.purging && deletion?.previousStatus !== 'provisioning';

function affectedOf(tenants: TenantRecord[]): Affected {
  const domainsOf = (some: TenantRecord[]) => some.map(({ domains }) => String(domains[0])).sort();
  return {
    emptied: domainsOf(tenants.filter(isRebuilt)),
    adopted: domainsOf(tenants.filter(({ adopted }) => adopted)),
  };
}

/**
 * Has the worker read the files afresh, by a dry run that starts after the last tenant and so reaches none. The worker
 * remembers what it read, so a file that is saved during the rebuild changes nothing.
 */
async function readFiles(table: Table, signal?: AbortSignal): Promise<ReleaseRecord> {
  const dryRun = { ...newRollout({ dryRun: true }), after: '~' };
  await commit(table, startWrites(dryRun));
  const { release, schemaVersion, error } = await waitUntil(async () => {
    const rollout = await readRollout(table, dryRun.id);
    return rollout?.status === 'running' && !rollout.release ? undefined : rollout;
  }, signal);
  if (!release) throw new Error(`Nothing was changed. ${error}`);
  return { digest: release, schemaVersion };
}

/** A rollout that is under way, or that a stopped stack left, would run the old files in the new databases. */
const endRollout = (table: Table) =>
  retryOnConflict(async () => {
    const current = await readCurrentRollout(table);
    const rollout = current && (await readRollout(table, current.id));
    if (rollout?.status === 'running') await commit(table, endWrites(rollout, 'A rebuild took its place.'));
  });

/** Makes the files the fleet's release, provided that new spares can be made from them. So it makes at least one. */
async function replaceSpares(table: Table, release: ReleaseRecord, signal?: AbortSignal) {
  const refill = () => emit(newEvent('RefillRequested'));
  const [settings, before] = await Promise.all([readSettings(table), readReleaseRecord(table)]);
  await commit(table, [settingsWrite({ ...settings, spares: settings.spares || 1 }), releaseWrite(release)]);
  try {
    await retryOnConflict(async () => {
      for (const spare of await readSpares(table)) await discardSpare({ table }, spare);
    });
    await commit(table, [refill()]);
    await waitUntil(async () => (await sparesSettled(table)) || undefined, signal);
  } catch (cause) {
    if (before) await commit(table, [releaseWrite(before)]);
    throw new Error(`No tenant's database was emptied. ${messageOf(cause)}`, { cause });
  } finally {
    await commit(table, [settingsWrite(settings), refill()]);
  }
}

/** The requests are stored first, so that the sweep migrates the database even if this process dies. */
async function empty(table: Table, admins: Map<string | undefined, Login>, id: string): Promise<void> {
  const tenant = await findTenant(table, id);
  const admin = admins.get(tenant?.cluster);
  if (!tenant?.database || !admin || !isRebuilt(tenant)) return;

  await withDatabaseLock(
    admin,
    tenant.database.name,
    async (session) => {
      const { status } = await requestMigration(table, id);
      // A tenant that is provisioning may not have its roles yet, and the worker makes them again.
      await withRoleLock(session, LOCK_WAIT_MS, status === 'provisioning' ? dropDatabase : emptyDatabase);
    },
    LOCK_WAIT_MS,
  );
  // The worker gave up on the first request if it found the lock taken.
  await requestMigration(table, id);
}

function requestMigration(table: Table, id: string): Promise<TenantRecord> {
  return changeTenant(table, id, async (tenant) => {
    const { status, sandbox, revision } = tenant;
    // A sandbox's reset makes its schemas and runs the seed. Another tenant's schemas are made once they are pending.
    if (!sandbox) {
      for await (const schema of allSchemas(table, id))
        await commit(table, [schemaWrite(id, { ...schema, pending: true })]);
    }
    const request = sandbox ? { resetRequested: revision } : { migrationRequested: revision };
    return requestWork(tenant, 'TenantResetRequested', {
      ...(status !== 'provisioning' && request),
      release: undefined,
      schemaVersion: undefined,
    });
  });
}

async function awaitMigrations(table: Table, tenants: TenantRecord[], signal?: AbortSignal): Promise<void> {
  const failures: string[] = [];
  for (const { id, domains } of tenants) {
    const { failure } = await waitUntil(async () => {
      const { pending, failure } = (await findTenant(table, id)) ?? {};
      return pending && !failure ? undefined : { failure };
    }, signal);
    if (failure) failures.push(`${domains[0]}: ${failure.message}`);
  }
  if (!failures.length) return;
  const summary = `The databases were emptied, and the files then failed in ${failures.length} of them.`;
  throw new Error([summary, ...failures.slice(0, 3), 'Correct the files, and rebuild again.'].join('\n'));
}

async function waitUntil<T>(check: () => Promise<T | undefined>, signal?: AbortSignal): Promise<T> {
  for (
    const deadline = Date.now() + TIMEOUT_MS;
    Date.now() < deadline;
    await sleep(100, undefined, { signal })
  ) {
    const result = await check();
    if (result) return result;
  }
  throw new Error(`The worker did not finish within ${TIMEOUT_MS / MINUTE_MS} minutes.`);
}
