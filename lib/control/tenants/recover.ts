import { z } from 'zod';
import { TenancyError } from '../../model/errors.ts';
import { isSameAddress } from '../../model/route.ts';
import { backupRequest, backupWrite, newBackup } from '../../registry/backups.ts';
import { changeTenant } from '../../registry/tenants.ts';
import { requireReplaceable } from '../backups/restore.ts';
import type { ControlContext } from '../context.ts';
import { CA_RULE, type DatabaseLogin, databaseLoginInput, mayHaveCa, sealLogin } from '../database-login.ts';
import { parse } from '../validation.ts';
import { detailsOf, type TenantDetails } from './get.ts';
import { longWorkInput, type LongWorkOptions, requestTransfer } from './transfers.ts';

/** The other server and its admin. The caller gives the password: a cluster's own is never sent to a caller's host. */
export interface Recovery extends Omit<DatabaseLogin, 'database'>, LongWorkOptions {
  /** The database that the admin connects to, by default `postgres`. The tenant's is found by its mark. */
  database?: string;
}

export const recoveryInput = z
  .strictObject({
    ...databaseLoginInput.shape,
    database: databaseLoginInput.shape.database
      .default('postgres')
      .describe("The database that the admin connects to. The tenant's is found by its mark."),
    ...longWorkInput.shape,
  })
  .refine(mayHaveCa, CA_RULE);

/** The worker backs up the tenant's database on the other server, and then restores that backup. */
export async function recover(
  { table, keyring }: ControlContext,
  domainOrId: string,
  recovery: Recovery,
): Promise<TenantDetails> {
  const { external, ...login } = parse(recoveryInput, recovery);
  const server = sealLogin(await keyring().read(), login);
  const changed = await changeTenant(table, domainOrId, (tenant) => {
    requireReplaceable(tenant);
    if (tenant.database && isSameAddress(tenant.database, server))
      throw new TenancyError('request_invalid', `host: ${tenant.domains[0]} is on that server now.`);
    const { id: tenantId } = tenant;
    const backup = newBackup({ tenantId, origin: 'recover', server, external, loadedBy: [tenantId] });
    const writes = [backupWrite(backup), backupRequest(backup)];
    return requestTransfer(
      tenant,
      { kind: 'recover', backup: { tenantId, id: backup.id }, external },
      writes,
    );
  });
  return detailsOf(changed);
}
