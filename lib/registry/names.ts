import { domainToUnicode } from 'node:url';
import { isDeepStrictEqual } from 'node:util';
import type { TenantStatus } from '../model/route.ts';
import type { Listing, TenantRecord } from '../model/tenant.ts';
import { put, remove, type Write } from './commit.ts';
import { keys } from './layout.ts';
import { inPartition, type Query } from './table.ts';

// The list of names has an item of about 170 bytes for each tenant, whose own record takes from 1 to 20 KB.

/** A sort key holds 1,024 bytes, and a character takes up to four. */
const SORTED_CHARACTERS = 60;

/** Without letter case or accents, so that "muller" finds "Müller" and "strasse" finds "Straße". */
const fold = (text: string) =>
  text
    .normalize('NFKD')
    .replace(/[\u0300-\u036f]/g, '')
    .toLowerCase()
    .toUpperCase()
    .normalize('NFC');

export function listingOf({ id, name, domains, status }: TenantRecord): Listing {
  const spellings = new Set([name, ...domains, ...domains.map(domainToUnicode)].map(fold));
  return {
    position: `${[...fold(name)].slice(0, SORTED_CHARACTERS).join('')} ${id}`,
    text: [...spellings].join('\n'),
    status,
  };
}

export const idAt = (position: string) => position.slice(position.lastIndexOf(' ') + 1);

/** Keeps the list in step with a tenant. Leave out `after` for one that is purged. */
export function listingWrites(after: Listing | undefined, before: Listing | undefined): Write[] {
  if (isDeepStrictEqual(after, before)) return [];
  return [
    ...(before && before.position !== after?.position ? [remove(keys.name(before.position))] : []),
    ...(after ? [put(keys.name(after.position), after)] : []),
  ];
}

export interface NameFilter {
  /** Part of a name or domain, in any letter case. */
  search?: string;
  status?: TenantStatus;
}

export function names({ search, status }: NameFilter): Query {
  const query = inPartition(keys.name('').pk);
  const part = search && fold(search);
  const conditions = [part && 'contains(#text, :part)', status && '#status = :status'].filter(Boolean);
  return {
    ...query,
    // It costs half as much.
    ConsistentRead: false,
    ...(conditions.length > 0 && {
      FilterExpression: conditions.join(' AND '),
      ExpressionAttributeNames: { ...(part && { '#text': 'text' }), ...(status && { '#status': 'status' }) },
    }),
    ExpressionAttributeValues: {
      ...query.ExpressionAttributeValues,
      ...(part && { ':part': part }),
      ...(status && { ':status': status }),
    },
  };
}
