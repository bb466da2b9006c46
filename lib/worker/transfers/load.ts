// A restore, recovery, clone and drill all load a backup into the second database and migrate it.

import { backupDeletion } from '../../control/backups/delete.ts';
import { excessOf } from '../../control/backups/in-use.ts';
import type { BackupRecord } from '../../model/backup.ts';
import { now } from '../../model/time.ts';
import type { TransferProgress } from '../../model/transfer.ts';
import { CopyFailed } from '../../postgres/copy/errors.ts';
import { loadBackup } from '../../postgres/copy/load.ts';
import { takeSnapshot, withSource } from '../../postgres/copy/source.ts';
import { listTables } from '../../postgres/copy/tables.ts';
import { refuseUnsupported } from '../../postgres/copy/unsupported.ts';
import { refuseLogin } from '../../postgres/logins.ts';
import type { AdminSession } from '../../postgres/session.ts';
import { databaseSize } from '../../postgres/size.ts';
import { type BackupName, changeBackup, readBackup } from '../../registry/backups.ts';
import { openBackup } from '../backups/stored.ts';
import { clusterOf, type WorkerContext } from '../context.ts';
import { failureOf } from '../failure.ts';
import { withHeartbeat } from '../heartbeat.ts';
import { migrateWithSettings } from '../migrate.ts';
import { refuseOnReaders } from '../readers.ts';
import { currentRelease, Superseded } from '../release.ts';
import { continueLater, isAboutData, TransferFailed, type Transferring, updateTransfer } from './record.ts';
import { createSecondDatabase, withSecondDatabase } from './second-database.ts';
import { switchDatabase } from './switch.ts';

/** An attempt that a function's time limit ends records no failure, so attempts are counted as they begin. */
const MAX_ATTEMPTS = 6;
const NAMED_VIEWS = 10;
const AFTER_LOADING = ['migrating', 'switching'];

export async function loadTransfer(context: WorkerContext, known: Transferring): Promise<void> {
  const { backup: name, step } = known.transfer;
  const backup = name && (await readBackup(context.table, name));
  if (!backup || backup.deleting) throw new TransferFailed(`Backup ${name?.id} has been deleted.`);
  if (backup.status === 'failed') throw new TransferFailed(backup.failure?.message);
  if (backup.status === 'running') {
    // The end of the backup sends this transfer to a worker again.
    if (step === 'queued') await updateTransfer(context, known, { step: 'backing-up' });
    return;
  }

  const isDone = await withSecondDatabase(context, known, async (second, tenant) => {
    const isLoaded = AFTER_LOADING.includes(tenant.transfer.step);
    const attempts = (tenant.transfer.attempts ?? 0) + 1;
    if (attempts > MAX_ATTEMPTS) {
      throw new TransferFailed(
        `It was not finished in ${MAX_ATTEMPTS} attempts. If the function ran out of time, run the command with --here.`,
      );
    }
    await updateTransfer(context, tenant, {
      step: isLoaded ? 'migrating' : 'loading',
      attempts,
      progress: undefined,
    });
    if (!isLoaded) await load(context, tenant, second, backup);
    if (!isLoaded && Date.now() > context.deadline) return false;
    await migrateAndSwitch(context, tenant, second);
    return true;
  }).catch(async (error: Error) => {
    // An outage says nothing about the backup.
    if (known.transfer.kind === 'verify' && isAboutData(error))
      await recordVerification(context, backup, failureOf(error).message);
    throw error;
  });
  if (!isDone) await continueLater(context, known);
}

async function load(
  context: WorkerContext,
  tenant: Transferring,
  second: AdminSession,
  backup: BackupRecord,
) {
  // Both would otherwise show only after the load.
  await currentRelease(context);
  await requireUndoable(context, tenant);
  await createSecondDatabase(context, second, tenant);

  let progress: TransferProgress | undefined;
  const { unfilledViews } = await withHeartbeat(
    () => showLife(context, tenant, second, progress),
    async (signal) => {
      const stored = await openBackup(context.bucket, backup.tenantId, backup.id, { signal });
      return loadBackup({ admin: second.admin, name: second.name }, stored, {
        extensions: context.settings.extensions,
        fromOwnCluster: backup.origin !== 'recover',
        signal,
        onProgress: ({ bytes }) => (progress = { bytes, totalBytes: stored.manifest.rowBytes }),
      });
    },
  );
  await updateTransfer(context, tenant, {
    step: 'migrating',
    progress: undefined,
    failure: undefined,
    warning: warningAbout(unfilledViews),
  });
}

function warningAbout(views: string[]): string | undefined {
  if (views.length === 0) return undefined;
  const more = views.length > NAMED_VIEWS ? ` and ${views.length - NAMED_VIEWS} more` : '';
  return `These materialized views are unfilled, because their queries now fail: ${views.slice(0, NAMED_VIEWS).join(', ')}${more}.`;
}

/** Throws if the transfer was stopped, or if the session that holds its lock has gone. */
async function showLife(
  context: WorkerContext,
  tenant: Transferring,
  second: AdminSession,
  progress?: TransferProgress,
): Promise<void> {
  await second.client.query('select');
  await updateTransfer(context, tenant, { progress });
}

/** What a restore replaces is backed up only once it is shut, when nobody could put it right any more. */
async function requireUndoable(context: WorkerContext, { transfer, cluster, database }: Transferring) {
  if (transfer.kind === 'verify' || !database) return;
  const [admin, { name }] = [await context.adminLogin(clusterOf(context, cluster)), database];
  const bytes = await databaseSize(admin, name);
  if (bytes === undefined) return;
  const excess = context.external ? undefined : excessOf(bytes);
  if (excess) throw new TransferFailed(excess);
  await withSource({ admin, name }, {}, async (client) => {
    await takeSnapshot(client);
    await listTables(client);
    await refuseUnsupported(client);
  }).catch((error) => {
    if (!(error instanceof CopyFailed)) throw error;
    throw new CopyFailed(
      `It could not be undone, because the present database cannot be backed up. ${error.message}`,
    );
  });
}

async function migrateAndSwitch(context: WorkerContext, tenant: Transferring, second: AdminSession) {
  for (;;) {
    const release = await currentRelease(context);
    const { schemaVersion } = await withHeartbeat(
      () => showLife(context, tenant, second),
      () =>
        migrateWithSettings(context, { admin: second.admin, name: second.name }, release, {
          tenantId: tenant.id,
        }),
    );
    const { kind, backup } = tenant.transfer;
    if (kind === 'verify' && backup) {
      await recordVerification(context, backup);
      await updateTransfer(context, tenant, { outcome: { status: 'succeeded' } });
      return;
    }
    try {
      return await switchDatabase(context, tenant, second, {
        release: release.digest,
        schemaVersion,
        undo: true,
        async fence(old) {
          if (!old) return;
          await refuseLogin(old);
          await refuseOnReaders(context, clusterOf(context, tenant.cluster), old);
        },
      });
    } catch (error) {
      if (!(error instanceof Superseded)) throw error;
      await updateTransfer(context, tenant, { step: 'migrating' });
    }
  }
}

function recordVerification({ table }: WorkerContext, backup: BackupName, message?: string) {
  const verification = { status: message ? 'failed' : 'passed', at: now(), message } as const;
  return changeBackup(table, backup, () => ({ set: { verification, alarming: !!message } }));
}

/** Deletes a backup that is still being taken for a transfer that has stopped. */
export async function releaseBackup({ table }: WorkerContext, { transfer }: Transferring): Promise<void> {
  if (!transfer.backup) return;
  await changeBackup(table, transfer.backup, (backup) =>
    backup.status === 'running' ? backupDeletion(backup) : undefined,
  );
}
