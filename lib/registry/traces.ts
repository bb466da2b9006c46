import { paginateQuery } from '@aws-sdk/lib-dynamodb';
import type { DomainEvent } from '../model/events.ts';
import { DOMAIN_HOLD_MS } from '../model/route.ts';
import { fromNow, now } from '../model/time.ts';
import { commit, ignoreStale, put, remove, type Write } from './commit.ts';
import { anonymizeHistory } from './history.ts';
import { INDEXES, type Key, keys, tracesOf, TTL_ATTRIBUTE } from './layout.ts';
import { inList, type Table } from './table.ts';

// A tenant's name and domains are also in its events, the stored answer to its registration, rollouts' results and the
// holds on domains that it gave up. `about` in layout.ts lists those items under the tenant's id.

type Trace = Key & Partial<DomainEvent> & { heldUntil?: string; [TTL_ATTRIBUTE]?: number };

const PURGED = 'purged';

/** Erases the listed items, and the history's details. Resolves to false if it had to leave a domain whose hold has not ended. */
export async function eraseTraces(table: Table, tenantId: string): Promise<boolean> {
  await anonymizeHistory(table, tenantId);
  let complete = true;
  const query = { TableName: table.name, ...inList(tracesOf(tenantId)) };
  for await (const { Items = [] } of paginateQuery({ client: table.client }, query)) {
    for (const trace of Items as Trace[]) {
      if (trace.heldUntil && trace.heldUntil >= now()) complete = false;
      else await erase(table, trace, tenantId);
    }
  }
  return complete;
}

async function erase(table: Table, trace: Trace, tenantId: string): Promise<void> {
  const { pk, sk, type, detail, heldUntil, [TTL_ATTRIBUTE]: ttl } = trace;
  // The index lags, so the key may since have become another tenant's, or the domain be held anew.
  const unchanged = {
    text: `${INDEXES.list.pk} = :list${heldUntil ? ' AND heldUntil = :heldUntil' : ''}`,
    values: { ':list': tracesOf(tenantId), ':heldUntil': heldUntil },
  };
  // An event keeps its type and ids, so that it can still be sent by hand if it never reached the bus.
  const { id, version, occurredAt } = detail ?? {};
  const bare = { type, detail: { id, version, occurredAt, tenantId }, [TTL_ATTRIBUTE]: ttl };
  const write = detail ? put({ pk, sk }, bare, unchanged) : remove({ pk, sk }, unchanged);
  await commit(table, [write]).catch(ignoreStale);
}

const purgedKey = (tenantId: string) => keys.control(`purged#${tenantId}`);

/** Has the sweep look for the tenant's traces once more, when no router can have its domains cached. */
export const addPurged = (tenantId: string): Write =>
  put(purgedKey(tenantId), { tenantId, [INDEXES.due.pk]: PURGED, [INDEXES.due.sk]: fromNow(DOMAIN_HOLD_MS) });

export const takePurged = (tenantId: string): Write => remove(purgedKey(tenantId));

export const duePurged = (table: Table) =>
  table.all<{ tenantId: string }>({
    IndexName: INDEXES.due.name,
    KeyConditionExpression: `${INDEXES.due.pk} = :purged AND ${INDEXES.due.sk} < :now`,
    ExpressionAttributeValues: { ':purged': PURGED, ':now': now() },
    Limit: 100,
  });
