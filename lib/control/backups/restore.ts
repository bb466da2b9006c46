import { TenancyError } from '../../model/errors.ts';
import type { TenantRecord } from '../../model/tenant.ts';
import { changeTenant } from '../../registry/tenants.ts';
import type { ControlContext } from '../context.ts';
import { detailsOf, type TenantDetails } from '../tenants/get.ts';
import { requireStatus } from '../tenants/request-work.ts';
import { longWorkInput, type LongWorkOptions, requestTransfer } from '../tenants/transfers.ts';
import { parse } from '../validation.ts';
import { requireData } from './create.ts';
import { holdBackup } from './in-use.ts';

export const restoreBackup = loadAs('restore', requireReplaceable);

export const verifyBackup = loadAs('verify', (tenant) => requireData(tenant, 'have a backup verified'));

function loadAs(kind: 'restore' | 'verify', require: (tenant: TenantRecord) => void) {
  return async (
    { table }: ControlContext,
    domainOrId: string,
    id: string,
    options: LongWorkOptions = {},
  ): Promise<TenantDetails> => {
    const { external } = parse(longWorkInput, options);
    const changed = await changeTenant(table, domainOrId, async (tenant) => {
      const backup = { tenantId: tenant.id, id };
      const hold = await holdBackup(table, backup, { loader: tenant.id, external });
      require(tenant);
      return requestTransfer(tenant, { kind, backup, external }, [hold]);
    });
    return detailsOf(changed);
  };
}

/** Refuses a tenant whose database cannot be replaced by another. */
export function requireReplaceable(tenant: TenantRecord): void {
  requireStatus(tenant, ['active', 'suspended'], 'have its data replaced');
  requireData(tenant, 'have its data replaced');
  if (!tenant.adopted) return;
  throw new TenancyError(
    'state_conflict',
    `${tenant.domains[0]} has an adopted database, which tenantdb cannot shut, so its data cannot be replaced. ` +
      'Clone the backup to a new tenant, or move this one to a cluster first.',
  );
}
