import { DEFAULT_HISTORY_DAYS } from '../model/history.ts';
import { DAY_MS, fromNow } from '../model/time.ts';
import { commit } from '../registry/commit.ts';
import { type ChangeRecord, changesBefore, removeChange } from '../registry/history.ts';
import type { WorkerContext } from './context.ts';

/** The sweep does this and not DynamoDB's TTL, so that raising `historyDays` keeps the entries that exist already. */
export async function expireHistory({ table, settings, deadline }: WorkerContext): Promise<void> {
  const cutoff = fromNow(-(settings.historyDays ?? DEFAULT_HISTORY_DAYS) * DAY_MS);
  const query = { ...changesBefore(cutoff), ScanIndexForward: true, Limit: 100 };
  let start: Record<string, unknown> | undefined;
  do {
    const { items, next } = await table.page<ChangeRecord>({ ...query, ExclusiveStartKey: start });
    if (items.length > 0) await commit(table, items.map(removeChange));
    start = next;
  } while (start && Date.now() < deadline);
}
