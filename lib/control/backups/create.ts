import { TenancyError } from '../../model/errors.ts';
import type { TenantRecord } from '../../model/tenant.ts';
import { backupRequest, backupWrite, newBackup, waitingBackup } from '../../registry/backups.ts';
import { check, commit, hasRevision, record, retryOnConflict, type Write } from '../../registry/commit.ts';
import { keys } from '../../registry/layout.ts';
import { getTenant } from '../../registry/tenants.ts';
import type { ControlContext } from '../context.ts';
import { longWorkInput, type LongWorkOptions } from '../tenants/transfers.ts';
import { parse } from '../validation.ts';
import { type BackupDetails, backupDetails } from './get.ts';

export async function createBackup(
  { table }: ControlContext,
  domainOrId: string,
  options: LongWorkOptions = {},
): Promise<BackupDetails> {
  const { external } = parse(longWorkInput, options);
  return retryOnConflict(async () => {
    const tenant = await getTenant(table, domainOrId);
    requireData(tenant, 'be backed up');
    // So that repeated calls cannot flood the queue.
    const waiting = await waitingBackup(table, tenant.id);
    if (waiting?.origin === 'requested' && !waiting.external === !external) return backupDetails(waiting);

    const { id: tenantId, schemaVersion } = tenant;
    const backup = newBackup({ tenantId, origin: 'requested', schemaVersion, external });
    await commit(table, [
      isUnchanged(tenant),
      backupWrite(backup),
      backupRequest(backup),
      record('BackupRequested', tenant, { backupId: backup.id }),
    ]);
    return backupDetails(backup);
  });
}

/** Goes with every new backup, so that none is stored once the tenant's purge has begun. */
export const isUnchanged = ({ id, revision }: TenantRecord): Write =>
  check(keys.tenant(id), hasRevision(revision));

/** Why the tenant has no data of its own to copy, if it has none. */
export function lackOfData({ status, deletion, database, checkup }: TenantRecord): string | undefined {
  if (deletion?.purging) return 'is being purged';
  if (checkup) return 'is the throwaway tenant of tenantdb doctor';
  if (!database || (deletion?.previousStatus ?? status) === 'provisioning') return 'has no database yet';
  return undefined;
}

/** `action` completes the sentence "so it cannot ...". */
export function requireData(tenant: TenantRecord, action: string): void {
  const lack = lackOfData(tenant);
  if (lack) throw new TenancyError('state_conflict', `${tenant.domains[0]} ${lack}, so it cannot ${action}.`);
}
