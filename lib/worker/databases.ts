import type { Login } from '../model/pg-client.ts';
import type { Database } from '../model/route.ts';
import { createDatabase } from '../postgres/databases.ts';
import type { Release } from '../postgres/release.ts';
import type { Migrated, MigrateOptions } from '../postgres/runner/options.ts';
import type { AdminSession } from '../postgres/session.ts';
import { markUnused } from './audit/marks.ts';
import type { WorkerContext } from './context.ts';
import { migrateWithSettings } from './migrate.ts';

/**
 * Creates and migrates a database that the registry already names. It goes on from where an earlier attempt
 * stopped.
 */
export async function buildDatabase(
  context: WorkerContext,
  session: AdminSession,
  release: Release,
  password: string,
  {
    cluster,
    tenantId,
    ...options
  }: Pick<MigrateOptions, 'seed' | 'accepted'> & { cluster: string; tenantId?: string },
): Promise<Migrated> {
  await createDatabase(session, { password, limits: context.settings.roleLimits });
  await markUnused(context, session, { cluster, builtFor: tenantId });
  return migrateWithSettings(context, session, release, { ...options, tenantId });
}

export const passwordOf = ({ keyring }: WorkerContext, database: Database) =>
  keyring.open(database.sealedPassword, database);

export function loginTo({ host, port, tls, ca, name, user }: Database, password: string): Login {
  return { host, port, tls, ca, database: name, user, password };
}
