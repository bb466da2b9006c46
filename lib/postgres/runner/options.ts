import type { AcceptedVersion } from '../../model/repair.ts';
import type { AppRights, RoleLimits, TenantLimits } from '../../model/settings.ts';
import type { CodeLimits } from '../code/process.ts';

export interface MigrateOptions {
  lockTimeoutMs: number;
  /** These are skipped for an adopted database. */
  extensions?: string[];
  /** Without them the app role keeps the limits it has. */
  roleLimits?: RoleLimits;
  /** Those that the database's tenant has in their place. */
  readOwnLimits?: () => Promise<TenantLimits | undefined>;
  /** Without it, `rows`. It does not apply to an adopted database. */
  appRights?: AppRights;
  /** Report what would run, and change nothing. */
  dryRun?: boolean;
  /** For an adopted database with no history: the last migration that it already has, or `none`. */
  baseline?: string;
  /** Application schemas to create. Those that exist are always kept current. */
  addSchemas?: string[];
  /** Run the seed files that have not run here. */
  seed?: boolean;
  /** Versions of edited files that the fleet accepts, besides those that the database itself does. */
  accepted?: AcceptedVersion[];
  /** How long to wait for another runner before throwing `DatabaseBusy`. 30 s by default. */
  waitMs?: number;
  /** In place of the limits on a migration in code. */
  codeLimits?: Partial<CodeLimits>;
}

export interface Migrated {
  applied: { schema: string; migration: string }[];
  /** The last migration that the database has. */
  schemaVersion?: string;
  /** What the operator should know, though nothing failed. */
  warnings?: string[];
}
