import type { Change } from '../model/history.ts';
import { commit, inParts, put, remove, type Write } from './commit.ts';
import { HISTORY_LIST, INDEXES, keys } from './layout.ts';
import { inPartition, type Query, type Table } from './table.ts';

// Reads and removes what `record` in commit.ts writes.

/** `dueAt` is its position, which is also its sort key. */
export type ChangeRecord = Change & { dueAt: string };

/** Newest first. */
export const historyOf = (tenantId: string): Query => ({
  ...inPartition(keys.change(tenantId, '').pk),
  ScanIndexForward: false,
});

/** Of every tenant and the fleet, newest first. */
export const changesBefore = (time = '9999'): Query => ({
  IndexName: INDEXES.due.name,
  KeyConditionExpression: `${INDEXES.due.pk} = :list AND ${INDEXES.due.sk} < :time`,
  ExpressionAttributeValues: { ':list': HISTORY_LIST, ':time': time },
  ScanIndexForward: false,
});

/** Its key in the `due` index. */
export const changeListKey = (tenantId: string | undefined, position: string) => ({
  ...keys.change(tenantId, position),
  [INDEXES.due.pk]: HISTORY_LIST,
  [INDEXES.due.sk]: position,
});

export const removeChange = ({ tenantId, dueAt }: ChangeRecord): Write =>
  remove(keys.change(tenantId, dueAt));

/** Leaves who did what and when, and why the purge was asked for. Anything else could name the tenant. */
export async function anonymizeHistory(table: Table, tenantId: string): Promise<void> {
  const writes: Write[] = [];
  for await (const { domain, details, reason, ...bare } of table.all<ChangeRecord>(historyOf(tenantId))) {
    const kept = bare.type === 'TenantPurgeRequested' ? reason : undefined;
    if (!domain && !details && reason === kept) continue;
    const key = changeListKey(tenantId, bare.dueAt);
    writes.push(put(key, { ...bare, reason: kept }));
  }
  for (const part of inParts(writes)) await commit(table, part);
}
