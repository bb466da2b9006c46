import type { Database } from '../../model/route.ts';
import type { TenantRecord } from '../../model/tenant.ts';
import { allowLogin, refuseLogin } from '../../postgres/logins.ts';
import type { Target } from '../../postgres/migrate.ts';
import type { AdminSession } from '../../postgres/session.ts';
import { changeTenant, getTenant } from '../../registry/tenants.ts';
import { checkAgainstMark } from '../audit/check-tenant.ts';
import { markTenant } from '../audit/marks.ts';
import { withAdminSession } from '../clusters.ts';
import { clusterOf, type WorkerContext } from '../context.ts';
import { loginTo, passwordOf } from '../databases.ts';
import { refuseOnReaders } from '../readers.ts';
import { catchUp } from './catch-up.ts';
import { changeLimits } from './limits.ts';
import { mayLogIn, settledFields } from './pending.ts';
import { reset } from './reset-sandbox.ts';
import { rotatePassword } from './rotate-password.ts';

/** Carries out a suspension, resumption, deletion, rotation, reset, new limit or new schema in the tenant's database. */
export function apply(context: WorkerContext, tenant: TenantRecord, database: Database): Promise<void> {
  if (tenant.adopted) return applyRequests(context, tenant.id);
  return withAdminSession(context, tenant.cluster, database.name, (session) =>
    applyRequests(context, tenant.id, session),
  );
}

/** Without a `session` the database is adopted, and its login is not ours to allow or refuse. */
async function applyRequests(context: WorkerContext, id: string, session?: AdminSession): Promise<void> {
  const { table, log } = context;
  const current = () => getTenant(table, id);
  const tenant = await current();
  if (!tenant.pending || !session !== !!tenant.adopted) return;
  async function refuse(writer: AdminSession) {
    await refuseLogin(writer);
    await refuseOnReaders(context, clusterOf(context, tenant.cluster), writer);
  }

  // The login is disabled first, so that no slow step delays a suspension. A step that fails is reported at the
  // end, so that it blocks neither the other steps nor enabling the login again.
  if (session && !mayLogIn(tenant)) await refuse(session);
  if (session && (await checkAgainstMark(context, session, id))) return;
  const failures: unknown[] = [];
  const attempt = (step: Promise<unknown>) => step.catch((error) => failures.push(error));
  if (!tenant.deletion) {
    if (tenant.limitsRequested && session) await attempt(changeLimits(context, tenant, session));
    if (tenant.rotationRequested) await attempt(rotatePassword(context, id, session));
    if (tenant.resetRequested && session) await attempt(reset(context, tenant, session));
    if (tenant.migrationRequested)
      await attempt(catchUp(context, tenant, session ?? (await ownLogin(context, await current()))));
  }
  // Before the login is enabled, so that whatever the tenant then writes lies under an up-to-date mark.
  if (session) await markTenant(context, session, id);
  const marked = await current();
  // A transfer has switched the route. The old database stays shut.
  if (marked.generation !== tenant.generation) return;
  const allowed = mayLogIn(marked);
  if (session && (allowed || mayLogIn(tenant))) await (allowed ? allowLogin(session) : refuse(session));
  if (failures.length > 0) throw failures[0];

  const { status, pending } = await changeTenant(table, id, (latest) => {
    const set = latest.pending && mayLogIn(latest) === allowed && settledFields(latest);
    return set ? { set } : undefined;
  });
  if (!pending) log.info('Tenant is up to date', { status });
}

async function ownLogin(context: WorkerContext, { database }: TenantRecord): Promise<Target> {
  if (!database) throw new Error('The adopted tenant has no database.');
  return { login: loginTo(database, await passwordOf(context, database)) };
}
