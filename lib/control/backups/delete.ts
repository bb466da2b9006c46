import type { BackupRecord } from '../../model/backup.ts';
import { TenancyError } from '../../model/errors.ts';
import { fromNow } from '../../model/time.ts';
import { type BackupChange, backupRequest, changeBackup, getBackup } from '../../registry/backups.ts';
import { record, type Write } from '../../registry/commit.ts';
import { RESEND_MS } from '../../registry/due-work.ts';
import { getTenant } from '../../registry/tenants.ts';
import type { ControlContext } from '../context.ts';
import { loadersOf } from './in-use.ts';

export async function deleteBackup({ table }: ControlContext, domainOrId: string, id: string): Promise<void> {
  const tenant = await getTenant(table, domainOrId);
  await changeBackup(table, await getBackup(table, { tenantId: tenant.id, id }), async (backup) => {
    const [loader] = await loadersOf(table, backup);
    if (!loader) return backupDeletion(backup, [record('BackupDeleted', tenant, { backupId: id })]);
    throw new TenancyError(
      'state_conflict',
      `A ${loader.transfer?.kind} of ${loader.domains[0]} needs backup ${id}. Wait for it, or cancel it.`,
    );
  });
}

/** The change that hides a backup, stops it if it is running, and has the worker remove it. */
export const backupDeletion = (backup: BackupRecord, writes: Write[] = []): BackupChange | undefined =>
  backup.deleting
    ? undefined
    : {
        set: { deleting: true, server: undefined, dueAt: fromNow(RESEND_MS) },
        writes: [backupRequest(backup), ...writes],
      };
