import type pg from 'pg';
import { checkSchemaName } from '../model/ids.ts';
import type { Login } from '../model/pg-client.ts';
import { isRefusal, withConnection } from './connection.ts';
import { MigrationFailed } from './errors.ts';
import { applyLimits } from './limits.ts';
import type { Release } from './release.ts';
import { unpublish } from './replication/publication.ts';
import { applyRights } from './rights/apply.ts';
import { handToKeeper, isGuarded } from './rights/guard.ts';
import { STATEMENT_TIMEOUT_MS, withKeeperSession, withOwnerSession, withRoleLock } from './role-sessions.ts';
import type { Migrated, MigrateOptions } from './runner/options.ts';
import { runRelease } from './runner/run-release.ts';
import type { AdminSession, ManagedDatabase } from './session.ts';

/** A database that tenantdb made, migrated as its owner role; or an adopted one, under its own login. */
export type Target = ManagedDatabase | { login: Login };

/**
 * Brings a database and its application schemas up to a release, and to the settings. The files always run under a
 * login that reaches this database alone.
 */
export async function migrate(target: Target, release: Release, given: MigrateOptions): Promise<Migrated> {
  given.addSchemas?.forEach(checkSchemaName);
  const options = { ...given, waitMs: given.waitMs ?? 30_000 };
  try {
    return await ('admin' in target
      ? withRoleLock(target, options.waitMs, (admin) => migrateManaged(admin, release, options))
      : withConnection(target.login, { timeoutMs: STATEMENT_TIMEOUT_MS }, (client) =>
          runRelease({ client, login: target.login }, release, options),
        ));
  } catch (error) {
    if (!isRefusal(error)) throw error;
    const name = 'admin' in target ? target.name : target.login.database;
    throw new MigrationFailed(`Cannot prepare ${name} for migrations: ${error.message}`, {
      code: error.code,
    });
  }
}

async function migrateManaged(
  admin: AdminSession,
  release: Release,
  options: MigrateOptions & { waitMs: number },
): Promise<Migrated> {
  const { appRights = 'rows', roleLimits, lockTimeoutMs, dryRun } = options;
  const runFiles = (keeper?: pg.Client) =>
    withOwnerSession(admin, (client) => runRelease({ client, admin, keeper }, release, options));
  const setRights = (keeper: pg.Client) => applyRights(admin, keeper, appRights);
  // While a table is published, a file that replaces its key cannot update it. The move starts over afterwards.
  if (!dryRun) await unpublish(admin);
  if (roleLimits && !dryRun) await applyLimits(admin, roleLimits, options.readOwnLimits);

  if (await isGuarded(admin)) {
    // Rights come first, so that an app cannot keep them by making a file fail.
    return withKeeperSession(admin, lockTimeoutMs, async (keeper) => {
      const warnings = dryRun ? [] : await setRights(keeper);
      return withWarnings(await runFiles(keeper), warnings);
    });
  }
  // Files come first, so that those written at `rows`, where the owner role owns the database, still run in a new one.
  const migrated = await runFiles();
  if (appRights === 'rows' || dryRun) return migrated;
  await handToKeeper(admin);
  return withWarnings(migrated, await withKeeperSession(admin, lockTimeoutMs, setRights));
}

const withWarnings = (migrated: Migrated, more: string[]): Migrated =>
  more.length ? { ...migrated, warnings: [...more, ...(migrated.warnings ?? [])] } : migrated;
