import { TenancyError } from '../../model/errors.ts';
import type { Tenant } from '../../model/route.ts';
import { labelOf } from '../routes/routes.ts';

/** What the middleware, `run`, `withSource` and `withSchema` have chosen so far. */
export interface Selection {
  tenant?: Required<Tenant>;
  /** `primary`, `replica` or a shared source. Absent until one is chosen. */
  readonly source?: string;
  schema?: string;
  /** Why there is no tenant. With it set, a query fails rather than go to `defaultSource`. */
  refusal?: () => unknown;
}

/** Where a query goes: a shared source, or a tenant's `primary` or `replica` with perhaps a schema. */
export interface Destination {
  source: string;
  tenant?: Required<Tenant>;
  schema?: string;
}

export const isShared = (source?: string): boolean =>
  source !== undefined && source !== 'primary' && source !== 'replica';

export function tenantOf({ tenant, refusal }: Selection): Required<Tenant> {
  if (tenant) return tenant;
  if (refusal) throw refusal();
  throw new TenancyError(
    'tenant_missing',
    'No tenant is current. Use tenancy.middleware inside tenancy.scope, or call tenancy.run.',
  );
}

export const sourceOf = ({ source, tenant, refusal }: Selection, defaultSource: string | undefined): string =>
  source ?? (tenant || refusal ? undefined : defaultSource) ?? 'primary';

export function destinationOf(selection: Selection, defaultSource: string | undefined): Destination {
  const source = sourceOf(selection, defaultSource);
  if (isShared(source)) return { source };
  return { source, tenant: tenantOf(selection), schema: selection.schema };
}

export const sameDestination = (a: Destination, b: Destination) =>
  a.tenant?.id === b.tenant?.id && a.source === b.source && a.schema === b.schema;

export function describeDestination({ source, tenant, schema }: Destination): string {
  if (!tenant) return `source ${source}`;
  return `${labelOf(tenant)} (${source}${schema === undefined ? '' : `, schema ${schema}`})`;
}
