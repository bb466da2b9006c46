import { z } from 'zod';
import { isTenantId } from '../../model/ids.ts';
import type { TenantStatus } from '../../model/route.ts';
import type { Listing, TenantRecord } from '../../model/tenant.ts';
import { latestOfEach, type Usage } from '../../model/usage.ts';
import { idAt, type NameFilter, names } from '../../registry/names.ts';
import { readSettings } from '../../registry/settings.ts';
import type { Table } from '../../registry/table.ts';
import { readSamples } from '../../registry/usage.ts';
import type { ControlContext } from '../context.ts';
import { getCluster } from '../fleet/clusters.ts';
import { cursorTo, type Page, type PageRequest, readCursor } from '../paging.ts';
import { readTenants, tenantPageInput, tenantsByName } from '../tenants/list.ts';
import { parse, textInput } from '../validation.ts';

const USAGE_SORTS = ['size', 'connections', 'activity', 'name'] as const;

export interface UsageRequest extends PageRequest, NameFilter {
  /** By default `size`. Only `name` also lists the tenants that have not been measured, without figures. */
  sort?: (typeof USAGE_SORTS)[number];
  cluster?: string;
}

export interface TenantUsage extends Partial<Usage> {
  tenantId: string;
  domain: string;
  name: string;
  status: TenantStatus;
  cluster: string | null;
}

export const usageInput = tenantPageInput.extend({
  sort: z
    .enum(USAGE_SORTS)
    .default('size')
    .describe('Greatest first. Only name also lists tenants that have not been measured.'),
  cluster: textInput(255).optional(),
});

/** Each gives the figures to rank by, the weightier first. */
const RANKS = {
  size: ({ sizeBytes }: Usage) => [sizeBytes, 0],
  connections: ({ connections, busy = 0 }: Usage) => [connections, busy],
  activity: ({ busy = 0, transactionsPerSecond = 0 }: Usage) => [busy, transactionsPerSecond],
};

type Rank = [first: number, second: number, tenantId: string];

const compare = (a: Rank, b: Rank) => b[0] - a[0] || b[1] - a[1] || Number(a[2] > b[2]) - Number(a[2] < b[2]);

export async function listUsage(
  { table }: ControlContext,
  request: UsageRequest = {},
): Promise<Page<TenantUsage>> {
  const { sort, cluster, search, status, ...page } = parse(usageInput, request);
  const clusters =
    cluster === undefined ? (await readSettings(table)).clusters : [await getCluster(table, cluster)];
  const measuring = readSamples(table, clusters).then(latestOfEach);
  const filter = { search, status };

  const findPage = async () => {
    // Only the measurements say which cluster holds a tenant, and how it ranks. The order of names needs neither.
    if (sort === 'name' && cluster === undefined) return tenantsByName(table, filter, page);
    const [usage, matches] = await Promise.all([measuring, matching(table, filter, sort === 'name')]);
    return rankedPage(table, ranksOf(usage, matches, sort), page);
  };

  const [usage, found] = await Promise.all([measuring, findPage()]);
  const stillMatches = (tenant: TenantRecord) =>
    (status ?? tenant.status) === tenant.status && (cluster ?? tenant.cluster) === tenant.cluster;
  return {
    ...found,
    items: found.items.filter(stillMatches).map(({ id, domains, name, status, cluster = null }) => ({
      tenantId: id,
      domain: domains[0] ?? id,
      name,
      status,
      cluster,
      ...usage.get(id),
    })),
  };
}

/** The ids of the tenants that pass the filter, in the order of their names. Without a filter, only if `always`. */
async function matching(table: Table, filter: NameFilter, always: boolean): Promise<string[] | undefined> {
  if (isTenantId(filter.search)) return [filter.search];
  if (!filter.search && !filter.status && !always) return undefined;
  const ids = [];
  for await (const { position } of table.all<Listing>(names(filter))) ids.push(idAt(position));
  return ids;
}

const ranksOf = (
  usage: Map<string, Usage>,
  matches: string[] | undefined,
  sort: (typeof USAGE_SORTS)[number],
) =>
  (matches ?? [...usage.keys()])
    .filter((id) => usage.has(id))
    .map((id, place) => [...(sort === 'name' ? [-place, 0] : RANKS[sort](usage.get(id)!)), id] as Rank)
    .sort(compare);

async function rankedPage(
  table: Table,
  ranks: Rank[],
  { limit, cursor }: { limit: number; cursor?: string },
): Promise<Page<TenantRecord>> {
  const after = readCursor(cursor, (name): Rank | undefined => {
    const [first, second, id] = name.split(' ');
    return isTenantId(id) && Number.isFinite(Number(first) + Number(second))
      ? [Number(first), Number(second), id]
      : undefined;
  });
  const left = after ? ranks.filter((rank) => compare(rank, after) > 0) : ranks;
  const shown = left.slice(0, limit);
  const items = await readTenants(
    table,
    shown.map(([, , id]) => id),
  );
  return left.length > limit ? { items, cursor: cursorTo(shown.at(-1)!.join(' ')) } : { items };
}
