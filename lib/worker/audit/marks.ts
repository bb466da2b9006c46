import { isDeepStrictEqual } from 'node:util';
import pMap from 'p-map';
import type pg from 'pg';
import type { Login } from '../../model/pg-client.ts';
import type { Cluster } from '../../model/settings.ts';
import type { MarkedTenant, TenantRecord } from '../../model/tenant.ts';
import { now } from '../../model/time.ts';
import { withConnection } from '../../postgres/connection.ts';
import { type DatabaseState, readDatabaseStates, sealedPart, storeMark } from '../../postgres/marks.ts';
import { ownerRole } from '../../postgres/names.ts';
import { nextTransaction } from '../../postgres/new-data.ts';
import type { AdminSession } from '../../postgres/session.ts';
import type { ClusterState } from '../../registry/clusters.ts';
import { type Keys, seal, unseal } from '../../registry/sealing.ts';
import { changeTenant } from '../../registry/tenants.ts';
import { markDown, withAdmin } from '../clusters.ts';
import type { WorkerContext } from '../context.ts';

const CLUSTERS_AT_ONCE = 8;
const READ_TIMEOUT_MS = 10_000;

/** The mark of a database that a tenant has been let into. */
export interface TenantMark {
  cluster: string;
  tenant: MarkedTenant;
  /** The tenant's record gets this number first, as `marked`. So only a restored registry has a lower one. */
  serial: number;
  at: string;
  /** A transfer has given the tenant another database. This one is never opened to it again. */
  retired?: boolean;
}

/** The mark of a database that, as far as the worker knows, nobody has used. */
export interface UnusedMark {
  cluster: string;
  tenant?: undefined;
  /** The name of the registry's table. */
  table: string;
  /** The id of the provisioning tenant that it is being built for. */
  builtFor?: string;
  /** How the worker left it. Absent during the build. */
  left?: { xid: string; writes: string | null };
}

export interface MarkedDatabase extends DatabaseState {
  /** Absent if release 0.1 made the database. */
  mark?: TenantMark | UnusedMark;
  /** It has a mark that does not open: another deployment's, or a later tenantdb's. */
  foreign?: boolean;
}

const bindingOf = (name: string) => ({ name, user: ownerRole(name) });

function openMark(keys: Keys, database: DatabaseState): MarkedDatabase {
  if (database.comment === null) return database;
  try {
    const text = unseal(keys, sealedPart(database.comment) ?? '', bindingOf(database.name));
    return { ...database, mark: JSON.parse(text) as TenantMark | UnusedMark };
  } catch {
    return { ...database, foreign: true };
  }
}

/**
 * This deployment's databases on each cluster, by name. With `since`, it leaves out those with a tenant's mark from
 * before that time. A cluster that does not answer is marked down, and left out.
 */
export async function readMarks(
  context: WorkerContext,
  clusters: ClusterState[],
  since?: (cluster: ClusterState) => string,
): Promise<Map<ClusterState, Map<string, MarkedDatabase>>> {
  const found = new Map<ClusterState, Map<string, MarkedDatabase>>();
  async function read(cluster: ClusterState) {
    const list = withAdmin(context, cluster, (client) =>
      readDatabaseStates(client, { since: since?.(cluster) }),
    );
    const states = await list.catch((error) => markDown(context, cluster, error));
    if (!states) return;
    const own = await ownDatabases(context, cluster, states);
    found.set(cluster, new Map(own.map((database) => [database.name, database])));
  }
  await pMap(clusters, read, { concurrency: CLUSTERS_AT_ONCE });
  return found;
}

async function ownDatabases(context: WorkerContext, cluster: Cluster, states: DatabaseState[]) {
  const keys = await context.keyring.read();
  // One server can be two clusters, and one cluster can be a copy of another.
  const isOthers = (id?: string) =>
    id !== cluster.id && context.settings.clusters.some((other) => other.id === id);
  return states
    .map((state) => openMark(keys, state))
    .filter(({ exists, foreign, mark }) => exists && !foreign && !isOthers(mark?.cluster));
}

/** The id of the tenant that each database of the cluster serves, by the database's name. It reads nothing from the registry. */
export async function readTenantIds(
  context: WorkerContext,
  cluster: Cluster,
  client: pg.Client,
): Promise<Map<string, string>> {
  const latest = new Map<string, { name: string; serial: number }>();
  for (const { name, mark } of await ownDatabases(context, cluster, await readDatabaseStates(client))) {
    if (!mark?.tenant || mark.retired || mark.serial < (latest.get(mark.tenant.id)?.serial ?? 0)) continue;
    latest.set(mark.tenant.id, { name, serial: mark.serial });
  }
  return new Map([...latest].map(([id, { name }]) => [name, id]));
}

/** The databases that this admin made on its server, which need not be a cluster; or only the one with that `name`. */
export async function readMarksOn(
  { keyring }: WorkerContext,
  admin: Login,
  name?: string,
): Promise<MarkedDatabase[]> {
  const states = await withConnection(admin, { timeoutMs: READ_TIMEOUT_MS, catalogOnly: true }, (client) =>
    readDatabaseStates(client, { name }),
  );
  const keys = await keyring.read();
  return states.map((state) => openMark(keys, state));
}

export const tenantIdOf = ({ mark }: MarkedDatabase) => (mark?.tenant ? mark.tenant.id : mark?.builtFor);

/** Whether the server has counted no write since the worker left the database. No tenant can set that count back. */
export const isUntouched = ({ mark, writes }: MarkedDatabase) =>
  !!mark && !mark.tenant && writes !== null && mark.left?.writes === writes;

export const isMarkedAs = ({ mark }: MarkedDatabase, tenant: TenantRecord) =>
  isDeepStrictEqual(mark?.tenant, markedPart(tenant));

/** The session's database, or `undefined` if not even its roles are there. */
export async function readAnyMark(
  { keyring }: WorkerContext,
  { client, name }: AdminSession,
): Promise<MarkedDatabase | undefined> {
  const [state] = await readDatabaseStates(client, { name });
  return state?.comment ? openMark(await keyring.read(), state) : state;
}

/** The same for a database that is about to be changed. It throws if the mark does not open. */
export async function readMark(
  context: WorkerContext,
  session: AdminSession,
): Promise<MarkedDatabase | undefined> {
  const database = await readAnyMark(context, session);
  if (!database?.foreign) return database;
  throw new Error(
    `The mark of database ${session.name} is of another keyring or a later tenantdb, so it is left alone.`,
  );
}

async function writeMark({ keyring }: WorkerContext, session: AdminSession, mark: TenantMark | UnusedMark) {
  const sealed = seal(await keyring.read(), JSON.stringify(mark), bindingOf(session.name));
  await storeMark(session, sealed, mark.tenant && mark.at);
}

export const markUnused = (context: WorkerContext, session: AdminSession, mark: Omit<UnusedMark, 'table'>) =>
  writeMark(context, session, { ...mark, table: context.table.name });

/** Records that all that a spare now holds is the worker's own work. */
export async function markSpare(
  context: WorkerContext,
  session: AdminSession,
  cluster: string,
): Promise<void> {
  const [state] = await readDatabaseStates(session.client, { name: session.name });
  if (!state) return;
  const left = { xid: await nextTransaction(session), writes: state.writes };
  await markUnused(context, session, { cluster, left });
}

/** What a mark says of this tenant. One that is provisioning is marked just before it becomes active. */
function markedPart(tenant: TenantRecord): MarkedTenant {
  const { id, domains, name, sandbox, status, createdAt, expiresAt, deletion, resetRequested } = tenant;
  const served = status === 'provisioning' ? 'active' : status;
  const part = { id, domains, name, sandbox, status: served, createdAt, expiresAt, deletion, resetRequested };
  const { generation, metadata, limits } = tenant;
  return JSON.parse(JSON.stringify({ ...part, generation, metadata, limits })) as MarkedTenant;
}

/** Copies the tenant's record to its database's mark. Call `checkAgainstMark` first, in the same session. */
export async function markTenant(context: WorkerContext, session: AdminSession, id: string): Promise<void> {
  const isMarkable = ({ database, deletion, lost }: TenantRecord) =>
    database?.name === session.name &&
    !lost &&
    !deletion?.purging &&
    deletion?.previousStatus !== 'provisioning';
  const tenant = await changeTenant(context.table, id, (before) =>
    isMarkable(before) ? { set: { marked: (before.marked ?? 0) + 1 } } : undefined,
  );
  if (isMarkable(tenant)) await writeTenantMark(context, session, tenant);
}

function markOf(tenant: TenantRecord): TenantMark {
  const { cluster = '', marked: serial = 0 } = tenant;
  return { cluster, tenant: markedPart(tenant), serial, at: now() };
}

/** For a record that has just been given the mark's number. */
export const writeTenantMark = (context: WorkerContext, session: AdminSession, tenant: TenantRecord) =>
  writeMark(context, session, markOf(tenant));

export const markRetired = (context: WorkerContext, session: AdminSession, tenant: TenantRecord) =>
  writeMark(context, session, { ...markOf(tenant), retired: true });
