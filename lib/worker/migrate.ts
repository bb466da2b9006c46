import { migrate, type Target } from '../postgres/migrate.ts';
import type { Release } from '../postgres/release.ts';
import type { Migrated, MigrateOptions } from '../postgres/runner/options.ts';
import { readAcceptedVersions } from '../registry/accepted-versions.ts';
import { readSettings } from '../registry/settings.ts';
import type { WorkerContext } from './context.ts';
import { limitsReader } from './tenants/limits.ts';

/**
 * Migrates a database under the fleet's settings, and logs the warnings. If a deployment has changed the app's rights
 * meanwhile it does so again, since that deployment's rollout skips a database that is being made.
 */
export async function migrateWithSettings(
  context: WorkerContext,
  target: Target,
  release: Release,
  options: Pick<MigrateOptions, 'dryRun' | 'baseline' | 'addSchemas' | 'seed' | 'waitMs' | 'accepted'> & {
    /** Whose database it is. Without it, the login gets the fleet's limits. */
    tenantId?: string;
  },
): Promise<Migrated> {
  const accepted = options.accepted ?? (await readAcceptedVersions(context.table)).versions;
  const readOwnLimits = options.tenantId === undefined ? undefined : limitsReader(context, options.tenantId);
  const migrated = await migrate(target, release, {
    ...context.settings,
    ...options,
    accepted,
    readOwnLimits,
  });
  if (options.dryRun) return migrated;
  const database = 'admin' in target ? target.name : target.login.database;
  for (const warning of migrated.warnings ?? []) context.log.warn(warning, { database });

  const settings = await readSettings(context.table);
  if (settings.appRights === context.settings.appRights) return migrated;
  return migrateWithSettings({ ...context, settings }, target, release, options);
}
