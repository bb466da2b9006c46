import { transferEvent } from '../control/tenants/transfers.ts';
import type { BackupRecord } from '../model/backup.ts';
import { fromNow, MINUTE_MS, now } from '../model/time.ts';
import { backupRequest, changeBackup, dueBackups } from '../registry/backups.ts';
import { commit, emit, ignoreStale } from '../registry/commit.ts';
import { RESEND_MS } from '../registry/due-work.ts';
import { findTenant } from '../registry/tenants.ts';
import { readTransferTickets, resentWrite } from '../registry/transfers.ts';
import type { WorkerContext } from './context.ts';

const MAX_RESEND_MS = 30 * MINUTE_MS;

/** Sends again the backups and transfers that show no progress. The sweep never does long work itself. */
export async function resendLongWork({ table, deadline }: WorkerContext): Promise<void> {
  for (const ticket of (await readTransferTickets(table)).filter(({ dueAt }) => dueAt <= now())) {
    if (Date.now() > deadline) return;
    const tenant = await findTenant(table, ticket.tenantId);
    if (!tenant?.transfer) continue;
    await commit(table, [resentWrite(ticket), emit(transferEvent(tenant, tenant.transfer))]).catch(
      ignoreStale,
    );
  }
  for await (const listed of table.all<BackupRecord>(dueBackups('unfinished', now()))) {
    if (Date.now() > deadline) return;
    await changeBackup(table, listed, (backup) => {
      if ((backup.status !== 'running' && !backup.deleting) || backup.dueAt > now()) return undefined;
      // One that has waited long is probably still in a long queue, which more messages would not shorten.
      const waitedMs = Date.now() - Date.parse(backup.createdAt);
      const dueAt = fromNow(Math.min(Math.max(RESEND_MS, waitedMs), MAX_RESEND_MS));
      return { set: { dueAt }, writes: [backupRequest(backup)] };
    });
  }
}
