import { codeOf } from '../../model/errors.ts';
import { DatabaseBusy } from '../../postgres/errors.ts';
import type { AdminSession } from '../../postgres/session.ts';
import { findTenant, getTenant } from '../../registry/tenants.ts';
import { checkAgainstMark } from '../audit/check-tenant.ts';
import { isMarkedAs, markTenant, readMark } from '../audit/marks.ts';
import { retryWhileBusy, withAdminSession } from '../clusters.ts';
import { forTenant, type WorkerContext } from '../context.ts';
import { report } from '../failure.ts';

/** Brings the mark up to a change that leaves no other work: a claimed spare, a name or a domain. If it fails, an audit does. */
export async function updateMark(worker: WorkerContext, id: string, { always = false } = {}): Promise<void> {
  const context = forTenant(worker, id);
  const { pending, cluster, database } = (await findTenant(context.table, id)) ?? {};
  if (pending || !cluster || !database) return;

  async function update(session: AdminSession) {
    if (await checkAgainstMark(context, session, id)) return;
    const [marked, tenant] = [await readMark(context, session), await getTenant(context.table, id)];
    if (marked && (always || !isMarkedAs(marked, tenant))) await markTenant(context, session, id);
  }
  await retryWhileBusy(() => withAdminSession(context, cluster, database.name, update)).catch((error) => {
    const expected =
      error instanceof DatabaseBusy || context.outages.has(cluster) || codeOf(error) === 'tenant_unknown';
    if (!expected) report(context, 'Database not marked', error);
  });
}
