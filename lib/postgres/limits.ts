import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { FENCE_CHANNEL } from '../model/route.ts';
import type { RoleLimits, TenantLimits } from '../model/settings.ts';
import { withConnection } from './connection.ts';
import { alterApp, changeRole } from './logins.ts';
import { appRole } from './names.ts';
import { IDLE_MS, SESSIONS } from './replication/fence.ts';
import type { AdminSession } from './session.ts';

const NOTIFY_TIMEOUT_MS = 5000;
/** About three seconds, for which a suspension of the tenant has to wait. */
const RENEW_ROUNDS = 5;

/** The role's settings, as `pg_db_role_setting` spells them. */
const timeoutSettings = (limits: RoleLimits) => [
  `statement_timeout=${Math.trunc(limits.statementTimeoutMs)}`,
  `idle_in_transaction_session_timeout=${Math.trunc(limits.idleInTransactionTimeoutMs)}`,
  `idle_session_timeout=${Math.trunc(limits.idleTimeoutMs)}`,
];

export const limitStatements = (name: string, limits: RoleLimits) =>
  [`connection limit ${Math.trunc(limits.connections)}`, ...timeoutSettings(limits).map((s) => `set ${s}`)]
    .map((change) => `${alterApp(name)} ${change};`)
    .join('\n');

/**
 * Puts the app role's limits right, also where it has set itself others for its own database. The tenant's own are
 * read again after a change, because a rollout holds no lock that would keep an operator's newer ones from being undone.
 */
export async function applyLimits(
  session: AdminSession,
  fleet: RoleLimits,
  readOwn?: () => Promise<TenantLimits | undefined>,
): Promise<void> {
  for (let attempts = readOwn ? 3 : 1; attempts > 0; attempts--)
    if (!(await changeLimits(session, { ...fleet, ...(await readOwn?.()) }))) return;
}

/** Resolves to whether there was anything to change. */
async function changeLimits(session: AdminSession, limits: RoleLimits): Promise<boolean> {
  const { client, name } = session;
  const settings = timeoutSettings(limits);
  const names = settings.map((setting) => setting.split('=')[0]);
  const { rowCount } = await client.query(
    `select from pg_roles r where rolname = $1 and rolconnlimit = $2 and rolconfig @> $3 and not exists (
       select from pg_db_role_setting, pg_database d, unnest(setconfig) setting
       where setrole = r.oid and setdatabase = d.oid and datname = $4 and split_part(setting, '=', 1) = any($5))`,
    [appRole(name), limits.connections, settings, name, names],
  );
  if (rowCount) return false;
  const resets = names.map(
    (setting) => `${alterApp(name)} in database ${pg.escapeIdentifier(name)} reset ${setting};`,
  );
  await changeRole(session, limitStatements(name, limits) + resets.join(''));
  return true;
}

/**
 * Limits count from a login on. So routers are asked to close their connections as requests release them, and those
 * that lie idle are ended, as in a move. No statement or transaction is interrupted.
 */
export async function renewConnections({ admin, client, name }: AdminSession): Promise<void> {
  const ours = [appRole(name), name, []];
  const pidsOf = async (sql: string, values: unknown[]) =>
    (await client.query<{ pid: number }>(sql, values)).rows.map(({ pid }) => pid);
  let pids = await pidsOf(SESSIONS, ours);
  // Repeated, because a connection begins to listen only at its second use.
  for (let round = 0; round < RENEW_ROUNDS && pids.length > 0; round++) {
    // If the server has no room for this connection, ending the idle ones must still be tried.
    await withConnection(
      { ...admin, database: name },
      { timeoutMs: NOTIFY_TIMEOUT_MS, catalogOnly: true },
      (inside) => inside.query(`notify ${FENCE_CHANNEL}`),
    ).catch(() => {});
    await sleep(IDLE_MS);
    pids = await pidsOf(
      `select pid from (${SESSIONS}) s where case when pid <> all($4) then false
         when not busy and since < clock_timestamp() - $5 * interval '1 ms' then not pg_terminate_backend(pid) else true end`,
      [...ours, pids, IDLE_MS],
    );
  }
}
