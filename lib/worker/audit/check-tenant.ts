import { cancellation } from '../../control/tenants/transfers.ts';
import { codeOf } from '../../model/errors.ts';
import { type Database, isSameAddress, type TenantStatus } from '../../model/route.ts';
import type { Deletion, TenantRecord } from '../../model/tenant.ts';
import { DAY_MS, fromNow, now } from '../../model/time.ts';
import { WRONG_PASSWORD } from '../../postgres/errors.ts';
import { refuseLogin } from '../../postgres/logins.ts';
import { probeDatabase } from '../../postgres/probe.ts';
import type { AdminSession } from '../../postgres/session.ts';
import { AUDIT_VALID_MS, recountDatabaseWrite, uncountDatabaseWrite } from '../../registry/clusters.ts';
import { record } from '../../registry/commit.ts';
import { readForgotten } from '../../registry/forgotten.ts';
import { changeTenant, findTenant, getTenant } from '../../registry/tenants.ts';
import type { WorkerContext } from '../context.ts';
import { loginTo, passwordOf } from '../databases.ts';
import { keepForgotten, REGISTRY_RESTORED, reserveDomains } from './forgotten.ts';
import { type MarkedDatabase, readMark, type TenantMark } from './marks.ts';

type Fields = Partial<TenantRecord>;

/** A deletion that may since have been undone waits this long, so that an operator can undo it again. */
const PURGE_DELAY_MS = 7 * DAY_MS;

/** Whether the tenant has been let into its database, which must therefore exist. */
export const hasBeenActive = ({ status, deletion }: TenantRecord) =>
  (deletion?.previousStatus ?? status) !== 'provisioning';

/** Whether the database was marked after the time that this record is from. */
export const isAhead = (mark: MarkedDatabase['mark'], tenant: TenantRecord): mark is TenantMark =>
  !!mark?.tenant && mark.serial > (tenant.marked ?? 0);

/** Whether the login is enabled or disabled, although the record says that the worker left it otherwise. */
export const loginDisagrees = ({ canLogIn }: MarkedDatabase, tenant: TenantRecord) =>
  hasBeenActive(tenant) && !tenant.pending && canLogIn !== (tenant.status === 'active');

/**
 * Corrects a record that is older than its database, as after a restore of the registry. Call it before acting on
 * the record. If it resolves to true the record has changed: read it again.
 */
export async function checkAgainstMark(
  context: WorkerContext,
  session: AdminSession,
  id: string,
): Promise<boolean> {
  const database = await readMark(context, session);
  const tenant = await getTenant(context.table, id);
  if (tenant.database?.name !== session.name) return true;
  const mark = database?.mark;

  if (isAhead(mark, tenant) && mark.tenant.id !== id) return evict(context, session, tenant, mark);
  if (tenant.deletion?.purging) return false;
  if (isAhead(mark, tenant) && mark.retired) {
    await refuseLogin(session);
    return noteLost(
      context,
      tenant,
      `Database ${session.name} was replaced by another, which the audit has yet to find.`,
    );
  }
  // A reset drops the database for a moment, but not its roles.
  if (!database || !(database.exists || tenant.resetRequested || mark?.tenant?.resetRequested)) {
    // If the cluster has a new address, it is for the deployment to find the database there.
    return (
      hasBeenActive(tenant) && isSameAddress(tenant.database, session.admin) && noteLost(context, tenant)
    );
  }
  if (tenant.lost) return correct(context, tenant, () => ({ lost: undefined }));

  if (isAhead(mark, tenant)) {
    await reserveDomains(context, mark);
    const password = await passwordFields(context, tenant.database);
    return correct(context, tenant, (latest) => ({ ...fieldsFromMark(latest, mark), ...password(latest) }));
  }
  if (mark || !hasBeenActive(tenant)) return false;
  const password = await passwordFields(context, tenant.database);
  return correct(context, tenant, (latest) => ({
    ...fieldsWithoutMark(latest, database),
    ...(!latest.rotationRequested && password(latest)),
  }));
}

/** Stores the fields, if there are any, and has the worker bring the database in line with the result. */
async function correct(
  { table, log }: WorkerContext,
  { id }: TenantRecord,
  fieldsOf: (tenant: TenantRecord) => Fields,
): Promise<boolean> {
  let fields: Fields = {};
  const { status } = await changeTenant(table, id, (tenant) => {
    fields = fieldsOf(tenant);
    const work = { migrationRequested: tenant.revision, pending: true, dueAt: now(), failure: undefined };
    const writes = [record('TenantCorrected', tenant, { status: fields.status })];
    return Object.keys(fields).length > 0 ? { set: { ...fields, ...work }, writes } : undefined;
  });
  if (Object.keys(fields).length === 0) return false;
  log.warn('Tenant corrected from its database', { tenantId: id, status });
  return true;
}

const BY_STRICTNESS: TenantStatus[] = ['provisioning', 'active', 'suspended', 'deleted'];

function fieldsFromMark(tenant: TenantRecord, { tenant: marked, serial, at }: TenantMark): Fields {
  // A suspension or deletion that was asked for after the restore still counts.
  const stricter =
    tenant.pending &&
    (tenant.dueAt ?? '') > at &&
    BY_STRICTNESS.indexOf(tenant.status) > BY_STRICTNESS.indexOf(marked.status);
  const deletion = stricter
    ? tenant.deletion && { ...tenant.deletion, previousStatus: marked.status }
    : marked.deletion;
  return {
    marked: serial,
    domains: marked.domains,
    name: marked.name,
    metadata: marked.metadata,
    limits: marked.limits,
    status: stricter ? tenant.status : marked.status,
    deletion: deletion && delayed(deletion, tenant.expiresAt),
    resetRequested: marked.resetRequested,
    generation: marked.generation,
    ...cancellation(tenant, REGISTRY_RESTORED)?.set,
  };
}

/** A database of release 0.1 has no mark until the audit gives it one. Only its login shows what became of it. */
function fieldsWithoutMark(tenant: TenantRecord, database: MarkedDatabase): Fields {
  const { deletion, resetRequested, dueAt = '', expiresAt } = tenant;
  const recently = fromNow(-AUDIT_VALID_MS);
  if (loginDisagrees(database, tenant)) return { status: 'suspended', deletion: undefined };
  if (resetRequested && dueAt < recently) return { resetRequested: undefined };
  if (!deletion || deletion.at > recently || deletion.purgeAt > now()) return {};
  const later = delayed(deletion, expiresAt);
  return later.purgeAt > now() ? { deletion: later } : {};
}

/** The deletion, with its purge a week away at least. The end of a sandbox's lifetime is never in doubt. */
export function delayed(deletion: Deletion, expiresAt?: string): Deletion {
  const earliest = fromNow(PURGE_DELAY_MS);
  const purgeAt = expiresAt && expiresAt < earliest ? expiresAt : earliest;
  return purgeAt > deletion.purgeAt ? { ...deletion, purgeAt } : deletion;
}

/** A password that no longer works is replaced and not set again, since it may have been changed for having leaked. */
async function passwordFields(context: WorkerContext, database: Database) {
  const works = await probeDatabase(loginTo(database, await passwordOf(context, database))).then(
    () => true,
    (error) => codeOf(error) !== WRONG_PASSWORD,
  );
  return (tenant: TenantRecord): Fields =>
    works
      ? {}
      : {
          rotationRequested: true,
          database: tenant.database && { ...tenant.database, nextSealedPassword: undefined },
        };
}

/** It was dropped by hand or purged since, or its cluster has been put back in time. Only an operator can tell which. */
async function noteLost({ table }: WorkerContext, tenant: TenantRecord, message = lostMessage(tenant)) {
  const { id, lost, deletion } = tenant;
  if (!lost) {
    await changeTenant(table, id, () => ({ set: { lost: true, pending: true, dueAt: now() } }));
    return true;
  }
  if (deletion) return false;
  throw new Error(message);
}

export const lostMessage = ({ cluster, database }: TenantRecord) =>
  cluster === undefined
    ? `Database ${database?.name} is not on its server. Put it back there, or delete the tenant.`
    : `Database ${database?.name} is not on cluster ${cluster}. Restore a backup (tenantdb backups list), or ` +
      'delete the tenant and purge it.';

/** The tenant was given a spare that another tenant had claimed before. It leaves, and gets a new database. */
async function evict(context: WorkerContext, session: AdminSession, { id }: TenantRecord, mark: TenantMark) {
  const { table, log, meter } = context;
  const { name } = session;
  await refuseLogin(session);
  if ((await findTenant(table, mark.tenant.id))?.database?.name === name) {
    const set = { rotationRequested: true, pending: true, dueAt: now() };
    await changeTenant(table, mark.tenant.id, () => ({ set }));
  } else if (!(await readForgotten(table, name))) {
    await keepForgotten(context, mark.cluster, { name, mark }, [recountDatabaseWrite(mark.cluster)]);
  }
  await changeTenant(table, id, ({ cluster = '' }) => ({
    set: {
      cluster: undefined,
      database: undefined,
      release: undefined,
      schemaVersion: undefined,
      pending: true,
      dueAt: now(),
    },
    writes: [uncountDatabaseWrite(cluster), record('TenantCorrected', { id }, { leftDatabase: name })],
  }));
  log.error("Tenant was given another tenant's database", { database: name, owner: mark.tenant.id });
  meter('WorkErrors', 1);
  return true;
}
