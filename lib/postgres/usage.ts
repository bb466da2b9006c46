import type pg from 'pg';
import { codeOf } from '../model/errors.ts';
import type { Counters } from '../model/usage.ts';
import { QUERY_CANCELED } from './errors.ts';

// The admin reads these for every database of a server, and connects to none of them.

export interface ServerCounters {
  /** In milliseconds since 1970. */
  clock: number;
  startedAt: string;
  databases: (Counters & { name: string; connections: number; active: number; inTransaction: boolean })[];
}

/** `connections` are the app's own. The counters include whatever else has worked there, such as a migration. */
export async function readCounters(client: pg.Client): Promise<ServerCounters> {
  const { rows } = await client.query<ServerCounters>(
    `select round(extract(epoch from clock_timestamp()) * 1000)::float8 as clock,
            extract(epoch from pg_postmaster_start_time())::text as "startedAt",
            (select coalesce(json_agg(d), '[]') from (
               select datname as name, oid::bigint,
                      pg_stat_get_db_xact_commit(oid) + pg_stat_get_db_xact_rollback(oid) as transactions,
                      round(pg_stat_get_db_active_time(oid)) as "activeMs",
                      coalesce(round(running), 0) as "runningMs", coalesce(connections, 0) as connections,
                      coalesce(active, 0) as active, coalesce(open, false) as "inTransaction"
               from pg_database left join (
                 select datid, count(*) filter (where usename = datname || '_app' and leader_pid is null) as connections,
                        sum(extract(epoch from clock_timestamp() - state_change) * 1000)
                          filter (where state = 'active' and backend_type = 'client backend') as running,
                        count(*) filter (where state = 'active' and backend_type = 'client backend') as active,
                        bool_or(xact_start is not null) as open
                 from pg_stat_activity group by datid) a on datid = oid
               where datname ~ '^db_[0-9a-z]{20}$') d) as databases`,
  );
  return rows[0]!;
}

/** In bytes. It looks at every file, so it leaves out the databases that there was no time for. */
export async function readSizes(
  client: pg.Client,
  names: string[],
  timeoutMs: number,
): Promise<Map<string, number>> {
  const sizes = new Map<string, number>();
  const deadline = Date.now() + timeoutMs;
  await client.query(`set statement_timeout = ${Math.trunc(timeoutMs)}`);
  try {
    for (let start = 0; start < names.length && Date.now() < deadline; start += 100) {
      const { rows } = await client.query<{ name: string; bytes: number | null }>(
        `select datname as name, pg_database_size(oid)::float8 as bytes from pg_database
         where datname = any($1) and (has_database_privilege(oid, 'connect') or pg_has_role('pg_read_all_stats', 'usage'))`,
        [names.slice(start, start + 100)],
      );
      for (const { name, bytes } of rows) if (bytes !== null) sizes.set(name, bytes);
    }
  } catch (error) {
    if (codeOf(error) !== QUERY_CANCELED) throw error;
  }
  return sizes;
}
