import { z } from 'zod';
import { TenancyError } from '../model/errors.ts';
import type { Query, Table } from '../registry/table.ts';

export interface PageRequest {
  /** By default 100, and at most 1000. */
  limit?: number;
  cursor?: string;
}

export interface Page<T> {
  items: T[];
  /** Present while there may be more, even after a page with no items. */
  cursor?: string;
}

export const pageInput = z.strictObject({
  limit: z.int().min(1).max(1000).default(100),
  cursor: z.string().max(2048).optional().describe('From the page before.'),
});

interface Listing<T> {
  query: Query;
  nameOf(item: T): string;
  /** The key of the item of that name, or `undefined` if nothing in this list could be called that. */
  keyOf(name: string): object | undefined;
  /** The reverse, for a query with a filter: its page can end at an item that was not returned. */
  nameAt?(key: Record<string, unknown>): string;
}

/** A page with a filter stops after this many reads, however few items have passed: 150,000 tenants' names or so. */
const MAX_FILTERED_READS = 30;

export const cursorTo = (name: string) => Buffer.from(name).toString('base64url');

/** What `read` makes of the name in a cursor. It gives `undefined` for a name that is not of its list. */
export function readCursor<T>(
  cursor: string | undefined,
  read: (name: string) => T | undefined,
): T | undefined {
  if (!cursor) return undefined;
  const start = read(Buffer.from(cursor, 'base64url').toString());
  if (start) return start;
  throw new TenancyError(
    'request_invalid',
    'cursor: Not a cursor of this list. Pass it as the last page gave it.',
  );
}

/** A cursor holds only the name of the last item. The key is built here, so no cursor can point outside its list. */
export async function readPage<T>(
  table: Table,
  listing: Listing<T>,
  { limit, cursor }: { limit: number; cursor?: string },
): Promise<Page<T>> {
  const { query } = listing;
  const isFiltered = query.FilterExpression !== undefined;
  const found: T[] = [];
  let next = readCursor(cursor, (name) => listing.keyOf(name)) as Record<string, unknown> | undefined;
  for (let reads = 0; reads < (isFiltered ? MAX_FILTERED_READS : 1) && found.length <= limit; reads++) {
    // Reading one item too many shows whether there is another page. A `Limit` also counts what a filter drops, so it
    // grows until DynamoDB's own limit of a megabyte is the lower one.
    const Limit = isFiltered ? Math.min(500 * 2 ** reads, 10_000) : limit + 1;
    const page = await table.page<T>({ ...query, ExclusiveStartKey: next, Limit });
    found.push(...page.items);
    next = page.next;
    if (!next) break;
  }
  const items = found.slice(0, limit);
  const last = items.at(-1);
  if (found.length <= limit && !next) return { items };
  const name =
    found.length <= limit && next && listing.nameAt ? listing.nameAt(next) : last && listing.nameOf(last);
  return name ? { items, cursor: cursorTo(name) } : { items };
}
