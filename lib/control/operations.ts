import { activity, cancelQuery } from './activity.ts';
import { createBackup } from './backups/create.ts';
import { deleteBackup } from './backups/delete.ts';
import { listBackups, showBackup } from './backups/get.ts';
import { restoreBackup, verifyBackup } from './backups/restore.ts';
import { closeCluster, openCluster } from './fleet/clusters.ts';
import { drainCluster } from './fleet/drain.ts';
import { rotateKeyring } from './fleet/keyring.ts';
import { listSources, putSource, removeSource } from './fleet/sources.ts';
import { fleetStatus } from './fleet/status.ts';
import { fleetHistory, tenantHistory } from './history.ts';
import { checkDrift } from './rollouts/drift.ts';
import { getRollout } from './rollouts/get.ts';
import { listRollouts } from './rollouts/list.ts';
import { applyRepair, previewRepair } from './rollouts/repair.ts';
import { startRollout } from './rollouts/start.ts';
import { adopt } from './tenants/adopt.ts';
import { clone } from './tenants/clone.ts';
import { deleteTenant } from './tenants/delete.ts';
import { addDomain, removeDomain } from './tenants/domains.ts';
import { showTenant } from './tenants/get.ts';
import { listTenants } from './tenants/list.ts';
import { purge } from './tenants/purge.ts';
import { cancelMove, move } from './tenants/move.ts';
import { recover } from './tenants/recover.ts';
import { register } from './tenants/register.ts';
import { reset } from './tenants/reset.ts';
import { restore } from './tenants/restore.ts';
import { resume } from './tenants/resume.ts';
import { rotate } from './tenants/rotate.ts';
import { addSchema, cancelSchema, listSchemas } from './tenants/schemas.ts';
import { suspend } from './tenants/suspend.ts';
import { cancelTransfer } from './tenants/transfers.ts';
import { update } from './tenants/update.ts';
import { listUsage } from './usage/list.ts';
import { tenantUsage } from './usage/tenant.ts';

// Each becomes a method of `Control`, without its first argument. Editors show these comments to its users.

export const READS = {
  /** Shows one tenant. Deleted tenants are found too, until they are purged. */
  get: showTenant,
  /** Lists tenants by id, or with `search` those whose name or domain has that text, by name. It can be a moment behind. */
  list: listTenants,
  /** Lists a tenant's application schemas by name. */
  listSchemas,
  /** Lists a tenant's backups, newest first. */
  listBackups,
  /** Shows one of a tenant's backups. */
  getBackup: showBackup,
  /** Lists the shared sources by name, without their passwords. */
  listSources,
  /** Shows a rollout's progress, with a page of its failures and, for a dry run, of what would run where. */
  getRollout,
  /** Shows spares, clusters, schema versions, stuck work and forgotten databases. */
  status: fleetStatus,
  /** Lists rollouts, repairs and drift checks, newest first. */
  listRollouts,
  /** Lists who changed a tenant and why, newest first. A purged tenant's history is still found by its id. */
  history: tenantHistory,
  /** Lists the changes of every tenant and of the fleet, newest first. It can be a moment behind. */
  fleetHistory,
  /** Ranks tenants by size, connections or activity, as the worker last measured them. */
  usage: listUsage,
  /** Shows a tenant's last measurement, and its figures for each hour of up to 30 days. */
  tenantUsage,
};

/** These write to the registry, and also take a `reason`. */
export const CHANGES = {
  /**
   * Registers a tenant. It is active at once if a spare is ready; otherwise it is `provisioning` until the worker
   * has made its database. A retry with the same key gets the first answer.
   */
  register,
  /**
   * Makes a tenant of a database that already exists. tenantdb never drops it. The tenant is `provisioning` until
   * the worker has checked that the database answers and belongs to no other tenant.
   */
  adopt,
  /** Changes a tenant's name, metadata or limits. What you leave out stays as it is. */
  update,
  /** Refuses the tenant's requests. The worker then disables its login and ends its connections. */
  suspend,
  /** Undoes a suspension. */
  resume,
  /** Deletes a tenant. Until its database is dropped, at `purgeAt`, it keeps its domains and can be restored. */
  delete: deleteTenant,
  /**
   * Undoes a deletion. A tenant that was suspended when it was deleted comes back suspended. It also brings back a
   * tenant that `status()` lists as forgotten. If that shows no tenant for a database, give a domain and `database`.
   */
  restore,
  /**
   * Erases a deleted tenant now: its databases, roles and backups, and its name and domains in the registry. It cannot
   * be undone. The worker has finished when `get` no longer finds the tenant.
   */
  purge,
  /**
   * Changes a tenant's database password to a random one. For an adopted database, and only then, give `password`
   * and then set it in PostgreSQL yourself. Routers try both passwords meanwhile.
   */
  rotate,
  /** Returns a sandbox to its seeded state. */
  reset,
  /** Lets a tenant be reached by another domain. */
  addDomain,
  /** Takes a domain from a tenant, which must keep at least one. No other tenant can have it for 15 minutes. */
  removeDomain,
  /** Asks the worker to create an application schema from the schema migrations. */
  addSchema,
  /** Withdraws a schema that is still pending. One that exists may hold data, and is never removed. */
  cancelSchema,
  /** Asks the worker to back up a tenant, even one that is suspended, deleted or adopted. Follow it with `getBackup`. */
  createBackup,
  /** Deletes a backup, unless it is being loaded. One that is running is stopped. */
  deleteBackup,
  /**
   * Replaces a tenant's data with one of its backups, and keeps what it replaced as another backup. Follow it in the
   * tenant's `transfer`. If it fails, the tenant stays as it was.
   */
  restoreBackup,
  /** Restores a backup into a scratch database, and drops that. Follow it in the tenant's `transfer`. */
  verifyBackup,
  /** Makes a new tenant from a tenant's present data, or from one of its backups. It is `provisioning` meanwhile. */
  clone,
  /** Replaces a tenant's data with its database on another server, such as a cluster restored to a point in time. */
  recover,
  /** Moves a tenant to another cluster while it is served. Follow it in the tenant's `transfer`. */
  move,
  /** Stops a move that has not switched the tenant's route yet. */
  cancelMove,
  /** Stops a restore, recovery, clone, drill or move that has not switched the tenant's route yet. */
  cancelTransfer,
  /** Adds or replaces a source shared by all tenants. */
  putSource,
  /** Forgets a shared source. Its databases are not touched. */
  removeSource,
  /** Closes a cluster to new tenants. Those that it has stay, and its spares are made again elsewhere. */
  closeCluster,
  /** Lets a closed cluster take new tenants again. */
  openCluster,
  /** Closes a cluster, and moves its tenants to the others, a few at a time. Follow it in `status`. */
  drainCluster,
  /**
   * Asks the worker to add a key and reseal every password under it. Follow it in `status()`. While one rotation
   * runs, asking again changes nothing.
   */
  rotateKeyring,
  /** Asks the worker to bring every database up to the migrations that it was deployed with. */
  startRollout,
  /**
   * Asks the worker what accepting an edited file, or marking one as applied, would change in each history. It changes
   * nothing. Follow it with `getRollout`.
   */
  previewRepair,
  /** Makes the changes that a finished preview lists, and no others. Follow it with `getRollout`. */
  applyRepair,
  /** Asks the worker to compare each database's catalogue with a fresh one's. Follow it with `getRollout`. */
  checkDrift,
  /**
   * Has the worker list the queries that are running or blocked now, and waits up to 20 s for its answer. Asking for
   * their `statements` is recorded in the tenant's history.
   */
  activity,
  /** Has the worker cancel a query that `activity` listed, and waits up to 20 s for its answer. */
  cancelQuery,
};
