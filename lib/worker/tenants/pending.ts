import { tenantEvent } from '../../model/events.ts';
import type { TenantRecord } from '../../model/tenant.ts';
import type { TenantChange } from '../../registry/tenants.ts';

/** A sandbox's login stays disabled until its reset has finished. */
export const mayLogIn = ({ status, resetRequested }: TenantRecord) => status === 'active' && !resetRequested;

/**
 * The fields that end a tenant's `pending`, or `undefined` while a request is still open. The requests of a
 * deleted tenant do not count: they wait until it is restored.
 */
export function settledFields(tenant: TenantRecord): Partial<TenantRecord> | undefined {
  const { deletion, expiresAt, rotationRequested, resetRequested, migrationRequested, limitsRequested } =
    tenant;
  if (!deletion && (rotationRequested || resetRequested || migrationRequested || limitsRequested))
    return undefined;
  return { pending: false, failure: undefined, dueAt: deletion?.purgeAt ?? expiresAt };
}

/** The change that makes a provisioning tenant active. */
export const activation = (tenant: TenantRecord): TenantChange => ({
  set: { status: 'active', failure: undefined, ...settledFields(tenant) },
  events: [tenantEvent('TenantActivated', tenant)],
});
