import type pg from 'pg';
import type { Cancellation, RunningQuery } from '../model/activity.ts';
import { appRole } from './names.ts';

const MAX_STATEMENT_BYTES = 1500;

/** A session's id and the microsecond at which its statement began. */
const QUERY_ID = `pid || '-' || (extract(epoch from query_start) * 1000000)::bigint`;

export type Session = Omit<RunningQuery, 'tenantId' | 'domain' | 'cluster'> & { database: string };

/** Without this right, PostgreSQL shows another role's session with no state, so all would seem idle. */
async function requireSight(client: pg.Client): Promise<void> {
  const { rowCount } = await client.query("select where pg_has_role('pg_read_all_stats', 'usage')");
  if (!rowCount) throw new Error("Its admin cannot see other roles' sessions. Grant it pg_monitor.");
}

/** The sessions at work in these databases. Statements leave the server only if `statements` is set. */
export async function readSessions(
  client: pg.Client,
  databases: string[],
  statements: boolean,
): Promise<Session[]> {
  await requireSight(client);
  // Only these two roles run SQL that is the tenant's. The others' can hold a password.
  const { rows } = await client.query<
    Omit<Session, 'state' | 'statement'> & { idle: boolean; statement: string | null }
  >(
    `select ${QUERY_ID} as id, pid, datname as database, by, state <> 'active' as idle,
            round(extract(epoch from clock_timestamp() - state_change), 1)::float8 as seconds,
            round(extract(epoch from clock_timestamp() - least(xact_start, query_start)), 1)::float8 as "transactionSeconds",
            case when wait_event_type = 'Lock' then pg_blocking_pids(pid) else '{}' end as "blockedBy",
            case when $2 and by <> 'other' then query end as statement
     from pg_stat_activity, lateral (select case usename::text when datname || '_app' then 'app'
                                       when datname || '_owner' then 'migration' else 'other' end as by) b
     where datname = any($1) and (state = 'active' or state like 'idle in transaction%')
       and query_start is not null and leader_pid is null and backend_type <> 'walsender'`,
    [databases, statements],
  );
  return rows.map(({ idle, statement, ...session }) => ({
    ...session,
    blockedBy: [...new Set(session.blockedBy)],
    state: idle ? 'idle in transaction' : session.blockedBy.length > 0 ? 'blocked' : 'running',
    ...(statement !== null && { statement: shorten(statement) }),
  }));
}

function shorten(text: string): string {
  const { read } = new TextEncoder().encodeInto(text, new Uint8Array(MAX_STATEMENT_BYTES));
  return read < text.length ? `${text.slice(0, read)}…` : text;
}

/** Reaches only the app's sessions in that database. One that is idle has no statement to cancel, so it is ended. */
export async function cancelSession(
  client: pg.Client,
  database: string,
  queryId: string,
): Promise<Cancellation> {
  await requireSight(client);
  const { rows } = await client.query<Cancellation>(
    `select case when state = 'active' then case when pg_cancel_backend(pid) then 'cancelled' else 'gone' end
                 when pg_terminate_backend(pid) then 'ended' else 'gone' end as outcome
     from pg_stat_activity
     where datname = $1 and usename = $2 and ${QUERY_ID} = $3 and (state = 'active' or state like 'idle in transaction%')`,
    [database, appRole(database), queryId],
  );
  return rows[0] ?? { outcome: 'gone' };
}
