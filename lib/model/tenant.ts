import type { Checkup } from './checkup.ts';
import type { Route, TenantStatus } from './route.ts';
import type { TenantLimits } from './settings.ts';
import type { FinishedTransfer, Transfer } from './transfer.ts';

/** Each domain is an item in the transaction that changes its tenant, and a transaction holds 100. */
export const MAX_DOMAINS = 25;

/** A tenant as the registry stores it. Times are ISO 8601, in UTC. */
export interface TenantRecord extends Route {
  /** True until the worker has made PostgreSQL match this record. */
  pending: boolean;
  createdAt: string;
  /** When the sweep should next look at this tenant. Absent when there is nothing to do. */
  dueAt?: string;
  /** Absent for an adopted database. */
  cluster?: string;
  /** Set when the database existed before tenantdb knew it. It is never dropped. */
  adopted?: boolean;
  /** The last migration applied. */
  schemaVersion?: string;
  /** The digest of the release that the database, with its application schemas, was last brought up to. */
  release?: string;
  /** The names under which an adopted database is reserved for this tenant. */
  claims?: string[];
  /** The cluster that the registration asked for. */
  pinnedCluster?: string;
  /** When a sandbox or a throwaway tenant is removed. */
  expiresAt?: string;
  /** Marks the throwaway tenant of `tenantdb doctor`. Only its registration can add this. */
  checkup?: Checkup;
  deletion?: Deletion;
  /** The last migration that an adopted database had when it came. */
  baseline?: string;
  limits?: TenantLimits;
  /** What the list of names holds for it. Absent if release 0.1 stored it. */
  listing?: Listing;
  rotationRequested?: boolean;
  /** The revision at which a reset was last asked for, so that finishing one cannot clear a later one. */
  resetRequested?: number;
  /** The same for catching up with the release and creating the schemas that are pending. */
  migrationRequested?: number;
  /** The same for giving its login the limits. */
  limitsRequested?: number;
  failure?: Failure;
  /** The number of the last mark written on its database. A mark with a higher one is newer than this record. */
  marked?: number;
  /** Set while its database is missing from its server. Rollouts skip it. */
  lost?: boolean;
  /** The restore, recovery, clone, drill or move that is under way. It does not set this record's `pending`. */
  transfer?: Transfer;
  lastTransfer?: FinishedTransfer;
  /** How often a transfer has given it another database. Of two with its mark, the one with the higher number is its own. */
  generation?: number;
  /** Its database was replaced, and the records of its application schemas have yet to be made to match. */
  schemasOutdated?: boolean;
}

/** A tenant's item in the list of names. */
export interface Listing {
  /** Its sort key: the start of its name, and then its id. */
  position: string;
  /** Its name and domains, as a search compares them. */
  text: string;
  status: TenantStatus;
}

/** What a database's mark keeps of its tenant: enough to bring the tenant back if the registry forgets it. */
export type MarkedTenant = Pick<
  TenantRecord,
  | 'id'
  | 'domains'
  | 'name'
  | 'metadata'
  | 'limits'
  | 'sandbox'
  | 'status'
  | 'createdAt'
  | 'expiresAt'
  | 'deletion'
  | 'resetRequested'
  | 'generation'
>;

export interface Deletion {
  at: string;
  purgeAt: string;
  /** What restoring it goes back to. */
  previousStatus: TenantStatus;
  /** Set before anything is dropped. From then on it cannot be restored. */
  purging?: boolean;
  /** An operator asked for the purge, so it also takes forgotten databases whose mark names this tenant. */
  requested?: boolean;
}

/** Why the worker could not finish something. Never holds a secret. */
export interface Failure {
  message: string;
  /** When the first of these attempts failed. */
  since: string;
  attempts: number;
}

/** An application schema of one tenant. */
export interface SchemaRecord {
  name: string;
  pending: boolean;
  createdAt: string;
}
