import { cancellation } from '../../control/tenants/transfers.ts';
import type { TenantRecord } from '../../model/tenant.ts';
import { now } from '../../model/time.ts';
import { appRole, newPassword } from '../../postgres/names.ts';
import { releaseClaim } from '../../registry/claims.ts';
import { uncountDatabaseWrite } from '../../registry/clusters.ts';
import { commit, ignoreStale, record, retryOnConflict, type Write } from '../../registry/commit.ts';
import { addDiscard } from '../../registry/discards.ts';
import {
  addForgotten,
  type ForgottenRecord,
  reserveDomain,
  takeForgotten,
  unreserveDomain,
} from '../../registry/forgotten.ts';
import { readRoute } from '../../registry/routes.ts';
import { changeTenant, findTenant } from '../../registry/tenants.ts';
import { clusterOf, type WorkerContext } from '../context.ts';
import type { MarkedDatabase, TenantMark } from './marks.ts';

export const REGISTRY_RESTORED = 'The registry was restored to an earlier time.';

const waitsForDatabase = ({ status, database }: TenantRecord) => status === 'provisioning' && !database;

/** Whether a transfer gave the tenant this database after the time that its record is from. */
const isLater = ({ tenant: marked }: TenantMark, { generation = 0, deletion }: TenantRecord) =>
  (marked.generation ?? 0) > generation && !deletion?.purging;

/**
 * Lists a database as forgotten, in one transaction with `writes`, and keeps its tenant's domains for it. A tenant
 * that the registry has as waiting for a database, or with an earlier one, gets this one back at once. Domains are taken
 * from other tenants only if the mark is later than `knownUntil`.
 */
export async function keepForgotten(
  context: WorkerContext,
  cluster: string,
  { name, mark }: Pick<MarkedDatabase, 'name' | 'mark'>,
  writes: Write[],
  knownUntil = '',
): Promise<void> {
  const { table, log } = context;
  const tenantMark = mark?.tenant && mark;
  const holder = tenantMark && (await findTenant(table, tenantMark.tenant.id));
  if (holder && (await giveBack(context, cluster, name, tenantMark, writes))) return;
  if (tenantMark && !holder && tenantMark.at > knownUntil) await reserveDomains(context, tenantMark);
  const record = {
    cluster,
    database: name,
    foundAt: now(),
    tenant: mark?.tenant,
    marked: tenantMark?.serial,
  };
  await commit(table, [addForgotten(record), ...writes]);
  log.warn('Forgotten database found', { cluster, database: name, tenantId: mark?.tenant?.id });
}

/** Resolves to whether the database has become the tenant's. The one that it had is shut, and kept as forgotten. */
async function giveBack(
  context: WorkerContext,
  cluster: string,
  name: string,
  mark: TenantMark,
  writes: Write[],
): Promise<boolean> {
  if (mark.retired) return false;
  const { host, port, tls, ca, readers } = clusterOf(context, cluster);
  const names = { name, user: appRole(name) };
  // The check against the mark finds that this password does not work, and has it rotated.
  const sealedPassword = await context.keyring.seal(newPassword(), names);
  const database = { host, port, tls, ca, readers, ...names, sealedPassword };
  let given = false;
  await changeTenant(context.table, mark.tenant.id, (tenant) => {
    given = waitsForDatabase(tenant) || isLater(mark, tenant);
    if (!isLater(mark, tenant))
      return given ? { set: { cluster, database, dueAt: now() }, writes } : undefined;
    return {
      set: {
        ...cancellation(tenant, REGISTRY_RESTORED)?.set,
        ...{ cluster, database, generation: mark.tenant.generation, marked: mark.serial - 1 },
        ...{ adopted: undefined, claims: undefined, lost: undefined, lastTransfer: undefined },
        ...{ schemasOutdated: true, pending: true, dueAt: now(), failure: undefined },
      },
      writes: [
        ...writes,
        ...(tenant.claims ?? []).map(releaseClaim),
        ...(tenant.cluster && tenant.database ? [addDiscard(tenant.cluster, tenant.database.name)] : []),
      ],
    };
  });
  return given;
}

/** Keeps a mark's domains for its tenant. Any other tenant that the registry gives one to has since lost it. */
export async function reserveDomains({ table, log }: WorkerContext, { tenant }: TenantMark): Promise<void> {
  for (const domain of tenant.domains) {
    await retryOnConflict(async () => {
      const route = await readRoute(table, domain);
      if (route?.id === tenant.id) return;
      if (route) {
        await changeTenant(table, route.id, ({ id, domains }) => {
          const kept = domains.filter((other) => other !== domain);
          return {
            set: { domains: kept.length > 0 ? kept : [`${id.replace('_', '-')}.invalid`] },
            writes: [record('TenantCorrected', { id }, { lostDomainTo: tenant.id })],
          };
        });
        log.warn('Domain taken from a tenant that no longer has it', { tenantId: route.id, domain });
      }
      await commit(table, [reserveDomain(domain, tenant.id)]);
    });
  }
}

/** For a database that was dropped by hand, or that turns out to be a tenant's or another deployment's. */
export async function unlistForgotten({ table }: WorkerContext, forgotten: ForgottenRecord): Promise<void> {
  const { cluster, database, tenant } = forgotten;
  for (const domain of tenant?.domains ?? [])
    await commit(table, [unreserveDomain(domain, tenant!.id)]).catch(ignoreStale);
  await commit(table, [takeForgotten(database), uncountDatabaseWrite(cluster)]).catch(ignoreStale);
}
