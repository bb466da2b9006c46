import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { codeOf } from '../../model/errors.ts';
import type { Login } from '../../model/pg-client.ts';
import { FENCE_CHANNEL, TRUSTED_IDLE_MS } from '../../model/route.ts';
import { changeCatalog, withConnection } from '../connection.ts';
import { appRole } from '../names.ts';
import type { AdminSession } from '../session.ts';

// How a live tenant is taken off its database without failing a request. Its login is refused, so no connection is
// added. Routers are notified, and close each connection when its request releases it. A frozen router hears nothing,
// so its connections are ended for it, once they have been idle for so long that it will ping them before use.
// No statement is interrupted, and so none has to be sent again.

/** The pause would be too long just now. Nothing is harmed, and a later attempt may succeed. */
export class BackOff extends Error {
  override readonly name = 'BackOff';
}

/** Whose connections, on the server of `client`. That must be able to see and end them. */
export interface Fenced {
  client: pg.Client;
  database: string;
  role: string;
  /** The application names of the worker's own sessions, where they have the same role. */
  own?: string[];
}

/** A router pings a connection that has been idle for this long, and so never fails on finding it ended. */
export const IDLE_MS = TRUSTED_IDLE_MS + 50;
/** How long transactions under way have to finish. */
const DRAIN_MS = 850;
/** A login that takes longer is waiting for its client's password, and the role is checked after that. */
const LOGIN_MS = 200;
const POLL_MS = 5;

/** A session's advisory lock counts as a transaction. */
export const SESSIONS = `
  select pid, least(xact_start, state_change) as since, state is distinct from 'idle' or pid in (
           select pid from pg_locks where locktype = 'advisory' and pid is not null) as busy
  from pg_stat_activity
  where usename = $1 and datname = $2 and application_name <> all($3)`;
const OLDER_THAN = `since < clock_timestamp() - $4 * interval '1 ms'`;

/** Unlike `refuseLogin`, it leaves the open connections alone. */
export const refuseNewLogins = ({ client, name }: AdminSession) =>
  changeCatalog(
    client,
    `set local lock_timeout = 200; alter role ${pg.escapeIdentifier(appRole(name))} nologin`,
  );

const alterOwnLogin = ({ database }: Login) =>
  `alter role session_user in database ${pg.escapeIdentifier(database)}`;
const UNDEFINED_FILE = '58P01';

/**
 * No role may refuse its own login, but any may have its sessions in one database load a library that does not exist.
 * They then fail before their first statement, unless they override that setting, as a catalogue session does.
 */
export async function shutAdopted(inside: pg.Client, login: Login): Promise<void> {
  await inside.query(`${alterOwnLogin(login)} set local_preload_libraries = 'moved_by_tenantdb'`);
  const refusal = await withConnection(login, { timeoutMs: DRAIN_MS }, async () => {}).then(
    () => new Error(`The adopted database ${login.database} cannot be shut: it still lets its login in.`),
    (error: unknown) => error,
  );
  if (codeOf(refusal) !== UNDEFINED_FILE) throw refusal;
}

export async function reopenAdopted(inside: pg.Client, login: Login): Promise<void> {
  const { rowCount } = await inside.query(
    "select from pg_db_role_setting where 'local_preload_libraries=moved_by_tenantdb' = any(setconfig)",
  );
  if (rowCount) await inside.query(`${alterOwnLogin(login)} reset local_preload_libraries`);
}

/** Throws `BackOff` if a transaction has run for so long that it would probably outlast the fence. */
export async function requireShortTransactions({ client, database, role, own = [] }: Fenced) {
  const { rowCount } = await client.query(
    `select from (${SESSIONS}) s where busy and ${OLDER_THAN}
     union all select from pg_prepared_xacts where database = $2`,
    [role, database, own, DRAIN_MS],
  );
  if (rowCount) throw new BackOff('A long transaction or an advisory lock is open.');
}

/**
 * Call it once the role's login is refused. It returns when the role has no connection left, or throws
 * `BackOff`. Only a client that is connected to the database itself can `notify`.
 */
export async function drainConnections(fenced: Fenced, { notify }: { notify: boolean }) {
  const { client, database, role, own = [] } = fenced;
  const began = performance.now();
  const elapsed = () => performance.now() - began;
  let loggingIn = await loginsUnderWay(client);
  for (; ; await sleep(POLL_MS)) {
    // Repeated, for a connection that has only just begun to listen.
    if (notify) await client.query(`notify ${FENCE_CHANNEL}`);
    if (loggingIn.length > 0) loggingIn = elapsed() < LOGIN_MS ? await loginsUnderWay(client, loggingIn) : [];
    // A connection that is still in use by then is not a router's, or is that of a release that does not listen.
    const idleMs = elapsed() < IDLE_MS ? IDLE_MS : 0;
    const { rowCount } = await client.query(
      `select case when not busy and ${OLDER_THAN} then pg_terminate_backend(pid) end from (${SESSIONS}) s
       union all select null from pg_prepared_xacts where database = $2`,
      [role, database, own, idleMs],
    );
    if (!rowCount && loggingIn.length === 0) return;
    if (elapsed() > DRAIN_MS) throw new BackOff(`A transaction was still open after ${DRAIN_MS} ms.`);
  }
}

/** The last check before a switch. */
export async function requireNoConnections({ client, database, role, own = [] }: Fenced) {
  const { rowCount } = await client.query(SESSIONS, [role, database, own]);
  if (rowCount) throw new BackOff('A connection was opened as the fence closed.');
}

/** A login that has just passed the check of its role is not listed yet, but its transaction is. */
async function loginsUnderWay(client: pg.Client, among?: number[]): Promise<number[]> {
  const { rows } = await client.query<{ pid: number }>(
    `select pid from pg_locks
     where locktype = 'virtualxid' and ($1::int[] is null or pid = any($1))
       and pid not in (select pid from pg_stat_activity where state is distinct from 'starting')`,
    [among],
  );
  return rows.map(({ pid }) => pid);
}
