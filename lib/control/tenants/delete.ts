import type { TenantRecord } from '../../model/tenant.ts';
import { DAY_MS, fromNow, now } from '../../model/time.ts';
import { readSettings } from '../../registry/settings.ts';
import { changeTenant, type TenantChange } from '../../registry/tenants.ts';
import type { ControlContext } from '../context.ts';
import { detailsOf, type TenantDetails } from './get.ts';
import { requestWork } from './request-work.ts';
import { cancellation } from './transfers.ts';

export async function deleteTenant({ table }: ControlContext, domainOrId: string): Promise<TenantDetails> {
  const { retentionDays } = await readSettings(table);
  return detailsOf(await changeTenant(table, domainOrId, (tenant) => deletionOf(tenant, retentionDays)));
}

/** The change that deletes a tenant. The worker uses it too, when a sandbox expires. */
export function deletionOf(tenant: TenantRecord, retentionDays: number): TenantChange | undefined {
  const { status, expiresAt, checkup } = tenant;
  if (status === 'deleted') return undefined;
  // A tenant that was never active or is a throwaway has no data to keep. A sandbox is not kept past its lifetime.
  const keptUntil = status === 'provisioning' || checkup ? now() : fromNow(retentionDays * DAY_MS);
  const purgeAt = expiresAt && expiresAt < keptUntil ? expiresAt : keptUntil;
  const deletion = { at: now(), purgeAt, previousStatus: status };
  const stop = cancellation(tenant, 'The tenant was deleted.');
  const { set, events = [] } = requestWork(
    tenant,
    'TenantDeleted',
    { status: 'deleted', deletion },
    { purgeAt },
  );
  return {
    set: { ...stop?.set, ...set },
    events: [...events, ...(stop?.events ?? [])],
    writes: stop?.writes,
  };
}
