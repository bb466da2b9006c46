import type { Address, Server } from './route.ts';

export interface Cluster extends Server {
  id: string;
  /** The Secrets Manager secret holding `{ username, password, dbname? }`. Only the worker may read it. */
  adminSecret: string;
  /** How many databases it may hold, spares included. */
  capacity: number;
  readers: Address[];
  /** The `max_connections` that the deployment counts on. `tenantdb doctor` compares it with the server's. */
  connectionLimit?: number;
}

/** What PostgreSQL enforces on each tenant's app role. */
export interface RoleLimits {
  connections: number;
  statementTimeoutMs: number;
  idleInTransactionTimeoutMs: number;
  idleTimeoutMs: number;
}

/** The limits that one tenant can have in place of the fleet's. */
export type TenantLimits = Partial<Pick<RoleLimits, 'connections' | 'statementTimeoutMs'>>;

/** From least to most. */
export const APP_RIGHTS = ['rows', 'maintain', 'owner'] as const;

/** What a tenant's login may do in its own database. */
export type AppRights = (typeof APP_RIGHTS)[number];

export interface BackupSettings {
  /** How often each tenant is backed up. Without it, on demand only. */
  everyHours?: number;
  /** How long a backup is kept. */
  retentionDays: number;
}

export const DEFAULT_BACKUPS: BackupSettings = { retentionDays: 30 };

/** What a deployment decides. It lives in the registry because a function's environment holds only 4 KB. */
export interface Settings {
  clusters: Cluster[];
  spares: number;
  /** Extensions that the admin installs in every database. */
  extensions: string[];
  roleLimits: RoleLimits;
  /** Without it, `rows`. */
  appRights?: AppRights;
  /** How long a migration waits for a lock, and so the longest it queues a tenant's queries behind that wait. */
  lockTimeoutMs: number;
  /** How many databases of one cluster a rollout migrates at once. */
  rolloutConcurrency: number;
  /** How long a deleted tenant can be restored. */
  retentionDays: number;
  /** Without it, `DEFAULT_BACKUPS`. */
  backups?: BackupSettings;
  /** How long the history keeps a change. Without it, `DEFAULT_HISTORY_DAYS`. */
  historyDays?: number;
}

/** The most databases that a rollout migrates at once, adopted ones included. */
export const rolloutWorkers = ({ clusters, rolloutConcurrency }: Settings) =>
  Math.max(1, clusters.length) * rolloutConcurrency;

/** Workers beyond those that a rollout can keep busy, so that it never holds up a suspension or a refill. */
export const FREE_WORKERS = 6;

/** How many backups, restores and moves are worked on at once. SQS allows no fewer than 2. */
export const LONG_WORKERS = 2;

export const DEFAULT_CAPACITY = 1000;
export const MAX_SPARES = 1000;

export const DEFAULT_SETTINGS: Omit<Settings, 'clusters'> = {
  spares: 5,
  extensions: [],
  roleLimits: {
    connections: 100,
    statementTimeoutMs: 30_000,
    idleInTransactionTimeoutMs: 15_000,
    idleTimeoutMs: 600_000,
  },
  lockTimeoutMs: 2000,
  rolloutConcurrency: 4,
  retentionDays: 30,
};
