import { existsSync, mkdtempSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { removalOf } from '../../local/if-killed.ts';
import type { Env } from '../../model/env.ts';
import { messageOf } from '../../model/errors.ts';
import { bundlerPath } from '../../postgres/code/bundle.ts';
import { keepHeapSmall } from '../../postgres/copy/heap.ts';
import { readRelease } from '../../postgres/release.ts';
import { readReleaseRecord } from '../../registry/settings.ts';
import { Table } from '../../registry/table.ts';
import { runExternalWork } from '../../worker/external.ts';
import { AdminApi } from '../api/client.ts';
import { inProcess } from '../api/in-process.ts';
import { findLibraryEnv, requireBucket } from '../api/target.ts';
import { DEFAULT_FOLDERS } from '../commands/repair.ts';
import type { Session } from '../define.ts';
import { CliError, usageError } from '../errors.ts';
import type { HereFlags, LongWork } from './long-work.ts';

/**
 * Runs a command with the admin API and the worker both in this process. A machine in an isolated VPC can reach the
 * registry, the keyring and the bucket, but not API Gateway.
 */
export async function workHere<Flags extends HereFlags>(
  session: Session<Flags>,
  migrates: boolean,
  run: (session: LongWork<Flags>) => Promise<void>,
): Promise<void> {
  const { flags, terminal } = session;
  const fleet = requireBucket(findLibraryEnv(flags, terminal.process.env));
  const folder = mkdtempSync(join(tmpdir(), 'tenantdb-'));
  const removeFolder = removalOf(folder);
  let working: Promise<void> | undefined;
  let fault: Error | undefined;
  try {
    // A backup reads no migrations.
    const env = {
      ...fleet,
      ...(migrates ? await releaseEnv(fleet, flags, folder) : { TENANTDB_MIGRATIONS: folder }),
    };
    const serve = inProcess(env, (line) => terminal.note(line));
    await run({
      terminal,
      flags: { ...flags, timeout: Infinity },
      external: true,
      api: new AdminApi(new URL('http://localhost/'), env, {
        reason: flags.reason,
        exchange: (request) => (fault ? Promise.reject(fault) : serve(request)),
      }),
      confirm: (action, where) => session.confirm(action, where ?? `the registry ${env.TENANTDB_TABLE}`),
      begin(tenantId) {
        keepHeapSmall();
        // Failures of the work are on its record, which the command follows.
        const silent = { log: { info() {}, warn() {}, error() {} }, meter() {} };
        working = runExternalWork(env, tenantId, silent, { transfers: migrates }).catch((error: unknown) => {
          fault = new CliError('work_failed', `The work on this machine stopped: ${messageOf(error)}`, {
            advice: [`Nothing else will finish it. See what is left with: tenantdb tenants show ${tenantId}`],
          });
        });
      },
    });
  } finally {
    await working;
    removeFolder();
  }
}

/** Where the worker finds the migrations. They must be the very files that the fleet was deployed with. */
async function releaseEnv(fleet: Env, flags: HereFlags, outdir: string): Promise<Env> {
  const { schemaMigrations, seed, migrationRunner: runner } = flags;
  const migrations = flags.migrations ?? DEFAULT_FOLDERS.find((path) => existsSync(path));
  if (!migrations) throw usageError('There is no migrations folder here. Name it with --migrations.');
  let release;
  try {
    release = readRelease({ migrations, schemaMigrations, seed }, { bundler: bundlerPath(), runner, outdir });
  } catch (error) {
    throw new CliError('file_invalid', messageOf(error));
  }
  const table = new Table(fleet);
  const deployed = await readReleaseRecord(table).finally(() => table.close());
  if (deployed?.digest !== release.digest) {
    throw usageError(
      `The files here are not the fleet's release, whose last migration is ${deployed?.schemaVersion ?? 'none'}.`,
      'Check out what was deployed, and give the same --migrations, --schema-migrations and --seed.',
    );
  }
  return {
    TENANTDB_MIGRATIONS: migrations,
    TENANTDB_SCHEMA_MIGRATIONS: schemaMigrations,
    TENANTDB_SEED: seed,
    TENANTDB_BUNDLE: release.bundle?.file,
  };
}
