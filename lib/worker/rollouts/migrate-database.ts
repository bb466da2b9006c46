import { setTimeout as sleep } from 'node:timers/promises';
import type { RolloutDatabase, RolloutFailure } from '../../control/rollouts/get.ts';
import { codeOf } from '../../model/errors.ts';
import type { Database } from '../../model/route.ts';
import { type KeptConnection, takeLock } from '../../postgres/connection.ts';
import { DatabaseBusy, MigrationFailed, Unreachable, WRONG_PASSWORD } from '../../postgres/errors.ts';
import type { Target } from '../../postgres/migrate.ts';
import type { Release } from '../../postgres/release.ts';
import { checksumIn } from '../../postgres/runner/accepted.ts';
import type { Migrated } from '../../postgres/runner/options.ts';
import { withSession } from '../../postgres/session.ts';
import type { Result, RolloutRecord } from '../../registry/rollouts.ts';
import { clusterOf, type WorkerContext } from '../context.ts';
import { failureOf } from '../failure.ts';
import { migrateWithSettings } from '../migrate.ts';

/** What a repair or a drift check does in one database, in place of migrating it. */
export type Work = (target: Target) => Promise<Migrated & { results?: Result[] }>;

/**
 * `unreached` means that the connection failed rather than a migration; `clusterDown`, that the whole server did; and
 * `mayPass`, that it failed as it would in a failover or while the admin's password is rotated.
 */
export type Outcome =
  | { where: RolloutDatabase; migrated: Awaited<ReturnType<Work>> }
  | { failure: RolloutFailure; unreached: boolean; clusterDown: boolean; mayPass: boolean };

interface Options {
  rolloutId: string;
  release: Release;
  dryRun: boolean;
  down?: RolloutRecord['down'];
  work?: Work;
  kept?: KeptConnection;
}

const ATTEMPTS = 3;
/** Connection errors that waiting does not cure: the database is missing, closed or forbidden, or its login is. */
const LASTING = ['3D000', '55000', '42501', '28000'];
/** Nor is the server down if it has too many connections, terminated this one, or refused a password. */
const SERVER_IS_UP = [...LASTING, '53300', '57P01', WRONG_PASSWORD];
const READ_ONLY = '25006';

/** Migrates one database, retrying if it cannot be reached. A failure is returned; only `DatabaseBusy` is thrown. */
export async function migrateDatabase(
  context: WorkerContext,
  database: Database,
  where: RolloutDatabase,
  { rolloutId, release, dryRun, down = {}, work, kept }: Options,
): Promise<Outcome> {
  const known = Object.entries(down).find(([cluster]) => cluster === where.cluster);
  if (known) {
    const failure = { ...where, message: `Not tried, because its cluster is down. ${known[1]}` };
    return { failure, unreached: true, clusterDown: false, mayPass: false };
  }
  let sealed = database.sealedPassword;
  for (let attempt = 1; ; attempt++) {
    try {
      const target = await targetOf(context, database, where.cluster, sealed, attempt > 1);
      if (work) return { where, migrated: await work(target) };
      // A spare that ran another version of a file is replaced, even if the edit was accepted.
      const accepted = where.tenantId ? undefined : [];
      const migrated = await withJobLock(target, { rolloutId, kept }, (locked, waitMs) =>
        migrateWithSettings(context, locked, release, { tenantId: where.tenantId, dryRun, waitMs, accepted }),
      );
      return { where, migrated };
    } catch (error) {
      if (error instanceof DatabaseBusy) throw error;
      if (error instanceof MigrationFailed || attempt === ATTEMPTS) return failed(where, error, release);
      if (codeOf(error) === WRONG_PASSWORD) sealed = database.nextSealedPassword ?? sealed;
      await sleep(attempt * 500);
    }
  }
}

/**
 * Throws `DatabaseBusy` at once if the same job is running, so that a repeated message holds no worker. The job itself
 * waits as usual for other work on the database. An adopted database has only one lock, so there nothing waits.
 */
function withJobLock<T>(
  target: Target,
  { rolloutId, kept }: Pick<Options, 'rolloutId' | 'kept'>,
  use: (target: Target, waitMs?: number) => Promise<T>,
): Promise<T> {
  if (!('admin' in target)) return use(target, 0);
  return withSession(
    target,
    async (session) => {
      await takeLock(session.client, `rollout ${rolloutId} in ${target.name}`, 0);
      return use(session);
    },
    kept,
  );
}

async function targetOf(
  context: WorkerContext,
  database: Database,
  cluster: string | undefined,
  sealedPassword: string,
  reread: boolean,
): Promise<Target> {
  const { name } = database;
  if (cluster !== undefined) {
    const admin = await context.adminLogin(clusterOf(context, cluster), { reread }).catch((error) => {
      throw new Unreachable(`cluster ${cluster}`, error);
    });
    return { admin, name };
  }
  return {
    login: { ...database, database: name, password: await context.keyring.open(sealedPassword, database) },
  };
}

function failed(where: RolloutDatabase, error: unknown, release: Release): Outcome {
  const refusal = error instanceof MigrationFailed ? error : undefined;
  const { schema, migration, line } = refusal ?? {};
  const code = codeOf(error);
  // Just after a failover, the writer's name can still lead to the old writer, which now only reads.
  const demoted = code === READ_ONLY && !migration;
  const lasting = LASTING.includes(code ?? '') || (code === WRONG_PASSWORD && where.cluster === undefined);
  return {
    failure: {
      ...where,
      schema,
      migration,
      checksum: checksumIn(release, schema, migration),
      line,
      code,
      message: failureOf(error).message,
    },
    unreached: !refusal || demoted,
    mayPass: demoted || (error instanceof Unreachable && !lasting),
    clusterDown:
      error instanceof Unreachable && where.cluster !== undefined && !SERVER_IS_UP.includes(code ?? ''),
  };
}
