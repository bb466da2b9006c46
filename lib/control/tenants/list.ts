import pMap from 'p-map';
import { z } from 'zod';
import { isTenantId } from '../../model/ids.ts';
import type { Listing, TenantRecord } from '../../model/tenant.ts';
import { keys, TENANT_LIST } from '../../registry/layout.ts';
import { idAt, type NameFilter, names } from '../../registry/names.ts';
import { inList, type Table } from '../../registry/table.ts';
import { findTenant, tenantListKey } from '../../registry/tenants.ts';
import type { ControlContext } from '../context.ts';
import { type Page, pageInput, type PageRequest, readPage } from '../paging.ts';
import { parse, printableInput } from '../validation.ts';
import { detailsOf, type TenantDetails } from './get.ts';

export const tenantStatus = z.enum(['provisioning', 'active', 'suspended', 'deleted']);

export const tenantPageInput = pageInput.extend({
  status: tenantStatus.optional(),
  search: printableInput(z.string().trim().max(253))
    .optional()
    .describe('Part of a name or domain, in any letter case, or a whole id.'),
});

const READS_AT_ONCE = 16;

export async function listTenants(
  { table }: ControlContext,
  request: PageRequest & NameFilter = {},
): Promise<Page<TenantDetails>> {
  const { status, search, ...page } = parse(tenantPageInput, request);
  const found = await (search ? tenantsByName(table, { search, status }, page) : tenantsById(table, page));
  return {
    ...found,
    items: found.items.filter((tenant) => !status || tenant.status === status).map(detailsOf),
  };
}

type PageInput = z.output<typeof pageInput>;

const tenantsById = (table: Table, page: PageInput) =>
  readPage<TenantRecord>(
    table,
    {
      query: inList(TENANT_LIST),
      nameOf: ({ id }) => id,
      keyOf: (id) => (isTenantId(id) ? tenantListKey(id) : undefined),
    },
    page,
  );

export async function tenantsByName(
  table: Table,
  filter: NameFilter,
  page: PageInput,
): Promise<Page<TenantRecord>> {
  if (isTenantId(filter.search)) return { items: await readTenants(table, [filter.search]) };
  const found = await readPage<Listing>(
    table,
    {
      query: names(filter),
      nameOf: ({ position }) => position,
      nameAt: ({ sk }) => String(sk),
      keyOf: (position) =>
        isTenantId(idAt(position)) && Buffer.byteLength(position) <= 1024 ? keys.name(position) : undefined,
    },
    page,
  );
  return {
    ...found,
    items: await readTenants(
      table,
      found.items.map(({ position }) => idAt(position)),
    ),
  };
}

/** In the same order, less any that have been purged. */
export async function readTenants(table: Table, ids: string[]): Promise<TenantRecord[]> {
  const tenants = await pMap(ids, (id) => findTenant(table, id), { concurrency: READS_AT_ONCE });
  return tenants.filter((tenant) => tenant !== undefined);
}
