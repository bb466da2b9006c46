import type { TenantRecord } from '../../model/tenant.ts';
import { applyLimits, renewConnections } from '../../postgres/limits.ts';
import type { AdminSession } from '../../postgres/session.ts';
import { changeTenant, findTenant } from '../../registry/tenants.ts';
import type { WorkerContext } from '../context.ts';

export const limitsReader =
  ({ table }: WorkerContext, id: string) =>
  async () =>
    (await findTenant(table, id))?.limits;

/** Gives the tenant's login the limits on its record, and has routers connect anew under them. */
export async function changeLimits(
  context: WorkerContext,
  { id, limitsRequested }: TenantRecord,
  session: AdminSession,
): Promise<void> {
  await applyLimits(session, context.settings.roleLimits, limitsReader(context, id));
  await renewConnections(session);
  await changeTenant(context.table, id, (latest) =>
    latest.limitsRequested === limitsRequested ? { set: { limitsRequested: undefined } } : undefined,
  );
}
