import { quote, TenancyError } from '../../model/errors.ts';
import type { Database, Metadata, Route, SharedSource, Tenant } from '../../model/route.ts';
import type { TenantRecord } from '../../model/tenant.ts';
import type { Keyring } from '../../registry/keyring.ts';
import { readRoute, readSource } from '../../registry/routes.ts';
import type { Table } from '../../registry/table.ts';
import type { Logger } from '../options.ts';
import { RouteCache } from './cache.ts';

export type ActiveRoute = Route & { database: Database };

/** The routes of tenants and of shared sources, as this container last read them from the registry. */
export class Routes {
  readonly tenants: RouteCache<Route>;
  readonly #newSourceCache: () => RouteCache<SharedSource>;
  #sources?: RouteCache<SharedSource>;

  constructor(table: Table, keyring: Keyring, options: { routeTtlMs: number; logger: Logger }) {
    const common = { ttlMs: options.routeTtlMs, logger: options.logger };
    this.tenants = new RouteCache<Route>({
      ...common,
      read: (key) => {
        const route = readRoute(table, key);
        keyring.prefetch();
        return route;
      },
      keysOf: (route) => [route.id, ...route.domains],
      isUsable: (route) => route.status === 'active',
    });
    this.#newSourceCache = () =>
      new RouteCache<SharedSource>({
        ...common,
        read: (name) => readSource(table, name),
        keysOf: (source) => [source.name],
        isUsable: () => true,
      });
  }

  get sources(): RouteCache<SharedSource> {
    return (this.#sources ??= this.#newSourceCache());
  }

  clear(): void {
    this.tenants.clear();
    this.#sources = undefined;
  }
}

/** To callers a deleted tenant is no different from one that never was. */
export function requireKnown(key: string, route: Route | undefined): Route {
  if (route && route.status !== 'deleted') return route;
  throw new TenancyError('tenant_unknown', `No tenant is registered as ${quote(key)}.`);
}

export const isActive = (route: Route): route is ActiveRoute => route.status === 'active' && !!route.database;

/**
 * How far the tenant is with changing databases: the old one is being shut, or the route is that of the new one, which
 * is being opened. Only a route that was read by id shows it, since that is the tenant's whole record.
 */
export function switchOf({
  transfer,
}: Route & Pick<TenantRecord, 'transfer'>): 'shutting' | 'opening' | undefined {
  if (transfer?.step !== 'switching') return undefined;
  return transfer.switched ? 'opening' : 'shutting';
}

export function requireActive(route: Route): ActiveRoute {
  if (isActive(route)) return route;
  if (route.status === 'suspended')
    throw new TenancyError('tenant_suspended', `${labelOf(route)} is suspended.`);
  throw new TenancyError('tenant_unavailable', `The database of ${labelOf(route)} is still being prepared.`);
}

/** How messages name a tenant. */
export const labelOf = (tenant: Pick<Tenant, 'id' | 'domains'>): string => tenant.domains[0] ?? tenant.id;

const views = new WeakMap<Route, Required<Tenant>>();

/** Frozen to any depth, since every request of the tenant is given the same object. */
export function publicView(route: Route): Required<Tenant> {
  let tenant = views.get(route);
  if (!tenant) {
    const { id, domains, name, sandbox } = route;
    const metadata = JSON.parse(route.metadata ?? '{}', (_, value: unknown) =>
      Object.freeze(value),
    ) as Metadata;
    tenant = Object.freeze({ id, domains: Object.freeze([...domains]), name, sandbox, metadata });
    views.set(route, tenant);
  }
  return tenant;
}
