import { createHash, createHmac, pbkdf2Sync, randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { codeOf } from '../model/errors.ts';
import { changeCatalog } from './connection.ts';
import { UNDEFINED_OBJECT } from './errors.ts';
import { appRole, keeperRole, ownerRole, SOURCE_APPLICATION } from './names.ts';
import type { AdminSession } from './session.ts';

const LOCK_NOT_AVAILABLE = '55P03';
const LOCK_ATTEMPTS = 5;
const END_CONNECTIONS_MS = 10_000;

export const alterApp = (name: string) => `alter role ${pg.escapeIdentifier(appRole(name))}`;

/**
 * Any role may change its own password or settings, and by not committing keep the admin from changing that role.
 * So if the change has to wait, the tenant's connections are ended.
 */
export async function changeRole(session: AdminSession, sql: string): Promise<void> {
  for (let attempt = 1; ; attempt++) {
    try {
      return await changeCatalog(session.client, `set local lock_timeout = '1s'; ${sql}`);
    } catch (error) {
      if (codeOf(error) !== LOCK_NOT_AVAILABLE || attempt === LOCK_ATTEMPTS) throw error;
      await endConnections(session, [appRole(session.name), ownerRole(session.name)]);
    }
  }
}

/**
 * Ends the connections that the roles have now, and tells whether there were any. They may open new ones. A copy that
 * is reading the database is spared: it changes nothing, and stops by itself if a migration waits for it.
 */
export async function endConnections({ client, name }: AdminSession, roles: string[]): Promise<boolean> {
  const deadline = Date.now() + END_CONNECTIONS_MS;
  for (let pids: number[] | undefined; ; await sleep(5)) {
    const { rows } = await client.query<{ pid: number }>(
      `select pid, pg_terminate_backend(pid) from pg_stat_activity
       where usename = any($1) and ($2::int[] is null or pid = any($2))
         and (usename, application_name) is distinct from ($3, $4)`,
      [roles, pids, keeperRole(name), SOURCE_APPLICATION],
    );
    if (!rows.length) return pids !== undefined;
    if (Date.now() > deadline) throw new Error(`${rows.length} connections to ${name} will not end.`);
    pids = rows.map(({ pid }) => pid);
  }
}

export const allowLogin = (session: AdminSession) => changeRole(session, `${alterApp(session.name)} login`);

/** Returns once the app role has no connection left, since NOLOGIN alone leaves open ones running. */
export async function refuseLogin(session: AdminSession): Promise<void> {
  try {
    await changeRole(session, `${alterApp(session.name)} nologin`);
  } catch (error) {
    if (codeOf(error) === UNDEFINED_OBJECT) return;
    throw error;
  }
  // A login that has just passed the check is not listed yet, so it takes two empty results in a row.
  for (let emptyChecks = 0; emptyChecks < 2; await sleep(20)) {
    emptyChecks = (await endConnections(session, [appRole(session.name)])) ? 0 : emptyChecks + 1;
  }
}

/** Open connections are not affected. */
export const setPassword = (session: AdminSession, password: string) =>
  changeRole(session, `${alterApp(session.name)} password ${passwordLiteral(password)}`);

const SCRAM_ITERATIONS = 4096;

/** A SCRAM verifier (RFC 5803), so that the password reaches no server log and no pg_stat_activity. */
export function passwordLiteral(password: string, iterations = SCRAM_ITERATIONS): string {
  // Other characters would need SASLprep. tenantdb generates these passwords, so it does without.
  if (!/^[ -~]+$/.test(password)) throw new Error('A database password must be printable ASCII.');
  const salt = randomBytes(16);
  const salted = pbkdf2Sync(password, salt, iterations, 32, 'sha256');
  const keyed = (label: string) => createHmac('sha256', salted).update(label).digest();
  const storedKey = createHash('sha256').update(keyed('Client Key')).digest('base64');
  const serverKey = keyed('Server Key').toString('base64');
  return `'SCRAM-SHA-256$${iterations}:${salt.toString('base64')}$${storedKey}:${serverKey}'`;
}
