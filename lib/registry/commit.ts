import { setTimeout as sleep } from 'node:timers/promises';
import type { TransactionCanceledException } from '@aws-sdk/client-dynamodb';
import { TransactWriteCommand, type TransactWriteCommandInput } from '@aws-sdk/lib-dynamodb';
import { TenancyError } from '../model/errors.ts';
import type { DomainEvent } from '../model/events.ts';
import { type Author, type ChangeType, UNRECORDED_EVENT_TYPES } from '../model/history.ts';
import { randomId } from '../model/ids.ts';
import { now } from '../model/time.ts';
import { about, FORMAT, HISTORY_LIST, INDEXES, type Key, keys, TTL_ATTRIBUTE } from './layout.ts';
import type { Table } from './table.ts';

type Action = NonNullable<TransactWriteCommandInput['TransactItems']>[number];

export interface Expression {
  text: string;
  names?: Record<string, string>;
  values?: Record<string, unknown>;
}

export interface Condition extends Expression {
  /** What to throw when it does not hold. By default `StaleWrite`, on which `retryOnConflict` starts over. */
  otherwise?: () => Error;
}

/** One action of a transaction. */
export interface Write {
  action(tableName: string, author?: Author): Action;
  condition?: Condition;
  /** Goes into the same transaction. */
  with?: Write;
}

/** A write was refused because the item has changed since it was read. */
export class StaleWrite extends Error {
  override readonly name = 'StaleWrite';
}

/** For `catch`, where a write may be left to whoever changed the item first. */
export function ignoreStale(error: unknown): void {
  if (!(error instanceof StaleWrite)) throw error;
}

export const isNew: Condition = { text: 'attribute_not_exists(pk)' };

export const hasRevision = (revision: number): Condition => ({
  text: 'revision = :revision',
  values: { ':revision': revision },
});

export const put = (key: Key, record: object, condition?: Condition): Write => ({
  action: (TableName) => ({
    Put: { TableName, Item: { ...record, ...key, format: FORMAT }, ...expressions(condition) },
  }),
  condition,
});

export const remove = (key: Key, condition?: Condition): Write => ({
  action: (TableName) => ({ Delete: { TableName, Key: key, ...expressions(condition) } }),
  condition,
});

/** Changes nothing, but the transaction fails unless `condition` holds. */
export const check = (key: Key, condition: Condition): Write => ({
  action: (TableName) => ({
    ConditionCheck: { TableName, Key: key, ...expressions(condition), ConditionExpression: condition.text },
  }),
  condition,
});

/** `assignments` is the body of a SET clause. The item is created if it is missing. */
export const update = (key: Key, assignments: Expression, condition?: Condition): Write => ({
  action: (TableName) => ({
    Update: {
      TableName,
      Key: key,
      UpdateExpression: `SET #format = :format, ${assignments.text}`,
      ConditionExpression: condition?.text,
      ExpressionAttributeNames: { '#format': 'format', ...assignments.names, ...condition?.names },
      ExpressionAttributeValues: { ':format': FORMAT, ...assignments.values, ...condition?.values },
    },
  }),
  condition,
});

/** Attributes that let DynamoDB delete an item some time after `ms` from now. */
export const keptFor = (ms: number) => ({ [TTL_ATTRIBUTE]: Math.ceil((Date.now() + ms) / 1000) });

const EVENT_KEPT_MS = 7 * 24 * 3_600_000;

/**
 * The event is stored with the change that it reports, and reaches the bus through the table's stream. The change goes
 * into the history too.
 */
export function emit(event: DomainEvent): Write {
  // An `error` can name a tenant in an entry that no purge would find.
  const { id, version, occurredAt, error, tenantId, domains, ...details } = event.detail;
  const key = keys.event(id);
  const item = { ...event, ...(domains !== undefined && about(tenantId, key)), ...keptFor(EVENT_KEPT_MS) };
  if (UNRECORDED_EVENT_TYPES.includes(event.type)) return put(key, item);
  const tenant = { id: tenantId, domains: event.type === 'TenantPurged' ? [] : domains } as Subject;
  return {
    ...put(key, item),
    with: record(event.type, tenantId === undefined ? undefined : tenant, details),
  };
}

type Subject = { id: string; domains?: readonly string[] };

/** Orders the entries that one process makes within a millisecond. */
let recorded = 0;

/** Adds an entry to the history, of the fleet if there is no `tenant`. Its author is that of the table it is committed to. */
export function record(type: ChangeType, tenant?: Subject, details?: object): Write {
  const occurredAt = now();
  const position = `${occurredAt} ${(recorded++).toString(36).padStart(8, '0')} ${randomId('h').slice(-8)}`;
  const entry = {
    type,
    occurredAt,
    tenantId: tenant?.id,
    domain: tenant?.domains?.[0],
    ...(Object.values(details ?? {}).some((value) => value !== undefined) && { details }),
    [INDEXES.due.pk]: HISTORY_LIST,
    [INDEXES.due.sk]: position,
  };
  return {
    action: (name, author) => put(keys.change(tenant?.id, position), { ...entry, ...author }).action(name),
  };
}

const TRANSIENT_REASONS = ['TransactionConflict', 'ThrottlingError', 'ProvisionedThroughputExceeded'];
const COMMIT_ATTEMPTS = 8;
const CONFLICT_ATTEMPTS = 30;

/**
 * Applies all of the writes (at most 100) or none. The SDK does not retry a transaction that DynamoDB cancelled
 * for a conflict or for throttling, so that is done here. If several conditions fail, the first gives the error.
 */
export async function commit(table: Table, given: Write[]): Promise<void> {
  const writes = [...given, ...given.flatMap((write) => write.with ?? [])];
  const TransactItems = writes.map((write) => write.action(table.name, table.author));
  for (let attempt = 1; ; attempt++) {
    try {
      await table.client.send(new TransactWriteCommand({ TransactItems }));
      return;
    } catch (error) {
      const { name, CancellationReasons = [] } = error as TransactionCanceledException;
      const reasons = CancellationReasons.map(({ Code }) => Code ?? 'None');
      const refused = writes[reasons.indexOf('ConditionalCheckFailed')];
      if (refused) throw refused.condition?.otherwise?.() ?? new StaleWrite();

      const transient =
        name.startsWith('TransactionConflict') || reasons.some((r) => TRANSIENT_REASONS.includes(r));
      if (!transient) throw error;
      if (attempt === COMMIT_ATTEMPTS) throw tooBusy(error);
      await backOff(attempt);
    }
  }
}

/** Splits writes that need not happen together into as few transactions as hold them. */
export const inParts = (writes: Write[]): Write[][] =>
  Array.from({ length: Math.ceil(writes.length / 100) }, (_, part) =>
    writes.slice(part * 100, (part + 1) * 100),
  );

/** Runs a read and its commit again for as long as someone else writes in between. */
export async function retryOnConflict<T>(readAndCommit: () => Promise<T>): Promise<T> {
  for (let attempt = 1; ; attempt++) {
    try {
      return await readAndCommit();
    } catch (error) {
      if (!(error instanceof StaleWrite)) throw error;
      if (attempt === CONFLICT_ATTEMPTS) throw tooBusy(error);
      await backOff(attempt);
    }
  }
}

const backOff = (attempt: number) => sleep(Math.random() * Math.min(400, 10 * 2 ** attempt));

const tooBusy = (cause: unknown) =>
  new TenancyError('tenant_unavailable', 'The registry is too busy and nothing was changed. Try again.', {
    cause,
  });

const expressions = (condition?: Condition) => ({
  ConditionExpression: condition?.text,
  ExpressionAttributeNames: condition?.names,
  ExpressionAttributeValues: condition?.values,
});
