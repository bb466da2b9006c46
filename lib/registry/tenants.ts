import { isCheckupDomain } from '../model/checkup.ts';
import { quote, TenancyError } from '../model/errors.ts';
import type { DomainEvent } from '../model/events.ts';
import { isTenantId, tenantKey } from '../model/ids.ts';
import { DOMAIN_HOLD_MS, type Route } from '../model/route.ts';
import type { TenantRecord } from '../model/tenant.ts';
import { fromNow, now } from '../model/time.ts';
import {
  commit,
  emit,
  hasRevision,
  isNew,
  keptFor,
  put,
  remove,
  retryOnConflict,
  type Write,
} from './commit.ts';
import { dueListOf } from './due-work.ts';
import { about, INDEXES, keys, TENANT_LIST } from './layout.ts';
import { listingOf, listingWrites } from './names.ts';
import { readRoute } from './routes.ts';
import type { Table } from './table.ts';
import { tenantCountWrites } from './tenant-counts.ts';
import { ticketWrites } from './transfers.ts';

/** Deleted tenants are found too, until they are purged. */
export async function findTenant(table: Table, domainOrId: string): Promise<TenantRecord | undefined> {
  const key = tenantKey(domainOrId);
  const id = isTenantId(key) ? key : (await readRoute(table, key))?.id;
  return id === undefined ? undefined : table.get<TenantRecord>(keys.tenant(id));
}

export async function getTenant(table: Table, domainOrId: string): Promise<TenantRecord> {
  const tenant = await findTenant(table, domainOrId);
  if (!tenant) throw new TenancyError('tenant_unknown', `No tenant is registered as ${quote(domainOrId)}.`);
  return tenant;
}

export interface TenantChange {
  /** Fields to replace; `undefined` removes one. */
  set: Partial<TenantRecord>;
  events?: DomainEvent[];
  /** Further writes for the same transaction. */
  writes?: Write[];
}

/**
 * Changes a tenant, the routes of its domains and whatever else `decide` asks for, in one transaction. If
 * the tenant changes meanwhile, `decide` is asked again; it answers `undefined` to leave things as they are.
 */
export function changeTenant(
  table: Table,
  domainOrId: string,
  decide: (tenant: TenantRecord) => TenantChange | undefined | Promise<TenantChange | undefined>,
): Promise<TenantRecord> {
  return retryOnConflict(async () => {
    const before = await getTenant(table, domainOrId);
    const change = await decide(before);
    if (!change) return before;
    const { set, events = [], writes = [] } = change;
    const after = { ...before, ...set, revision: before.revision + 1 };
    await commit(table, [
      ...tenantWrites(after, before),
      ...tenantCountWrites(after, before),
      ...writes,
      ...events.map(emit),
    ]);
    return after;
  });
}

export const newTenantWrites = (tenant: TenantRecord): Write[] => [
  ...tenantWrites(tenant),
  ...tenantCountWrites(tenant),
];

/** Forgets a tenant. Its domains stay reserved while a router could have them cached, except a made-up one. */
export function purgeWrites(tenant: TenantRecord): Write[] {
  const { id, domains, revision, deletion, checkup } = tenant;
  const uncached =
    deletion &&
    (deletion.previousStatus === 'provisioning' || Date.parse(deletion.at) + DOMAIN_HOLD_MS < Date.now());
  const isFree = (domain: string) => uncached || (checkup && isCheckupDomain(domain));
  return [
    remove(keys.tenant(id), hasRevision(revision)),
    ...domains.map((domain) => (isFree(domain) ? remove(keys.domain(domain)) : holdDomain(domain, id))),
    ...tenantCountWrites(undefined, tenant),
    ...listingWrites(undefined, tenant.listing),
  ];
}

/** Stores a tenant, new or changed: takes the domains it gained and reserves those it gave up. */
export function tenantWrites(tenant: TenantRecord, before?: TenantRecord): Write[] {
  const { id, domains, name, metadata, sandbox, status, revision, database } = tenant;
  const route: Route = { id, domains, name, metadata, sandbox, status, revision, database };
  const listing = listingOf(tenant);
  const indexKeys = {
    ...tenantListKey(id),
    [INDEXES.due.pk]: tenant.dueAt && dueListOf(tenant),
  };
  const released = before?.domains.filter((domain) => !domains.includes(domain)) ?? [];
  return [
    put(keys.tenant(id), { ...tenant, listing, ...indexKeys }, before ? hasRevision(before.revision) : isNew),
    ...domains.map((domain) => put(keys.domain(domain), route, isFreeFor(id, domain))),
    ...released.map((domain) => holdDomain(domain, id)),
    ...ticketWrites(tenant, before),
    ...listingWrites(listing, before?.listing),
  ];
}

/** Its key in the `list` index. */
export const tenantListKey = (id: string) => ({
  ...keys.tenant(id),
  [INDEXES.list.pk]: TENANT_LIST,
  [INDEXES.list.sk]: id,
});

/** Keeps a released domain from other tenants until no container can still have it cached. */
export function holdDomain(domain: string, tenantId: string): Write {
  const [key, heldUntil] = [keys.domain(domain), fromNow(DOMAIN_HOLD_MS)];
  return put(key, { heldFor: tenantId, heldUntil, ...about(tenantId, key), ...keptFor(DOMAIN_HOLD_MS) });
}

const isFreeFor = (id: string, domain: string) => ({
  text: 'attribute_not_exists(pk) OR id = :id OR heldFor = :id OR heldUntil < :now',
  values: { ':id': id, ':now': now() },
  otherwise: () =>
    new TenancyError(
      'domain_taken',
      `${domain} belongs to another tenant, or did within the last ${DOMAIN_HOLD_MS / 60_000} minutes. ` +
        'A deleted tenant keeps its domains until it is purged.',
    ),
});
