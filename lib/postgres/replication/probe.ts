import pg from 'pg';
import { codeOf, messageOf } from '../../model/errors.ts';
import type { Server } from '../../model/route.ts';
import { QUERY_CANCELED } from '../errors.ts';
import { connectionString } from './subscription.ts';

const NOBODY = { database: 'postgres', user: 'tenantdb_doctor', password: 'none' };
const WAIT_MS = 3000;

/**
 * Why the server of `target` cannot connect to `source` as a subscription does, if it cannot. It tries a login that does
 * not exist: the source can refuse that only once it has been reached and its certificate verified.
 */
export async function connectionObstacle(target: pg.Client, source: Server): Promise<string | undefined> {
  const connection = pg.escapeLiteral(await connectionString(target, { ...source, ...NOBODY }));
  try {
    await target.query(
      `begin; set local statement_timeout = ${WAIT_MS};
       create subscription tenantdb_doctor connection ${connection} publication nothing
         with (enabled = false, create_slot = false, slot_name = none)`,
    );
    return undefined;
  } catch (error) {
    if (codeOf(error) === QUERY_CANCELED) return `no answer within ${WAIT_MS / 1000} s`;
    return messageOf(error).includes(`"${NOBODY.user}"`) ? undefined : messageOf(error).split('\n')[0];
  } finally {
    await target.query('rollback');
  }
}
