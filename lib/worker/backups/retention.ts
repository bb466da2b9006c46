import { backupDeletion } from '../../control/backups/delete.ts';
import { loadersOf } from '../../control/backups/in-use.ts';
import type { BackupRecord } from '../../model/backup.ts';
import { DEFAULT_BACKUPS } from '../../model/settings.ts';
import { DAY_MS, fromNow } from '../../model/time.ts';
import { allBackups, changeBackup, dueBackups } from '../../registry/backups.ts';
import { collect } from '../../registry/collect.ts';
import { check, hasRevision, record, type Write } from '../../registry/commit.ts';
import { keys } from '../../registry/layout.ts';
import type { Table } from '../../registry/table.ts';
import type { WorkerContext } from '../context.ts';

/** Deletes the backups that are older than the retention. One that must be kept is looked at again a day later. */
export async function expireBackups({ table, settings, deadline }: WorkerContext): Promise<void> {
  const retentionMs = (settings.backups ?? DEFAULT_BACKUPS).retentionDays * DAY_MS;
  const cutoff = fromNow(-retentionMs);
  for await (const listed of table.all<BackupRecord>(dueBackups('kept', cutoff))) {
    if (Date.now() > deadline) return;
    await changeBackup(table, listed, async (backup) => {
      if (backup.deleting || backup.status === 'running' || backup.dueAt > cutoff) return undefined;
      const conditions = await conditionsToExpire(table, backup);
      if (!conditions) return { set: { dueAt: fromNow(DAY_MS - retentionMs) } };
      // The schedule's comings and goings would bury the rest of the history.
      const entry = record('BackupDeleted', { id: backup.tenantId }, { backupId: backup.id, expired: true });
      return backupDeletion(backup, backup.origin === 'scheduled' ? conditions : [...conditions, entry]);
    });
  }
}

const isGood = ({ status, deleting, verification }: BackupRecord) =>
  status === 'ready' && !deleting && verification?.status !== 'failed';

/** Whether it holds the tenant's data as it was at the time of the backup, and as it stayed. */
const isOfLiveData = ({ origin }: BackupRecord) => ['requested', 'scheduled', 'clone'].includes(origin);

/** What must still hold when the backup is deleted, or `undefined` if it is to be kept. */
async function conditionsToExpire(table: Table, backup: BackupRecord): Promise<Write[] | undefined> {
  // Deleting a failed undo backup drops the database that it was to save.
  if (backup.status === 'failed') return backup.retired ? undefined : [];
  if ((await loadersOf(table, backup)).length > 0) return undefined;
  const outlasts = (other: BackupRecord) =>
    isOfLiveData(backup)
      ? isOfLiveData(other) && other.id > backup.id
      : other.id > backup.id || (isOfLiveData(other) && other.id !== backup.id);
  const successor = (await collect(allBackups(table, backup.tenantId))).filter(isGood).find(outlasts);
  return successor && [check(keys.backup(successor.tenantId, successor.id), hasRevision(successor.revision))];
}
