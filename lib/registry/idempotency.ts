import { createHash } from 'node:crypto';
import { quote, TenancyError } from '../model/errors.ts';
import { DAY_MS, fromNow, now } from '../model/time.ts';
import { keptFor, put, type Write } from './commit.ts';
import { about, keys } from './layout.ts';
import type { Table } from './table.ts';

interface IdempotencyRecord<T> {
  request: string;
  answer: T;
  /** The answer's own, as JSON. DynamoDB's maps cannot hold every JSON value. */
  metadata?: string;
  expiresAt: string;
}

const REMEMBERED_MS = DAY_MS;

/** What the first request with this key was told, if there was one. */
export async function readAnswer<T>(table: Table, key: string, request: unknown): Promise<T | undefined> {
  const record = await table.get<IdempotencyRecord<T>>(keys.idempotency(digest(key)));
  if (!record || record.expiresAt < now()) return undefined;
  if (record.request === digest(request)) {
    const { answer, metadata } = record;
    return metadata ? { ...answer, metadata: JSON.parse(metadata) as unknown } : answer;
  }
  throw new TenancyError(
    'idempotency_mismatch',
    `The idempotency key ${quote(key)} was used for a different request. Use a new key for each registration.`,
  );
}

export function answerWrite(
  key: string,
  request: unknown,
  { metadata, ...answer }: { id: string; metadata?: object },
): Write {
  const item = keys.idempotency(digest(key));
  const record = {
    request: digest(request),
    answer,
    metadata: JSON.stringify(metadata),
    expiresAt: fromNow(REMEMBERED_MS),
  };
  return put(
    item,
    { ...record, ...about(answer.id, item), ...keptFor(REMEMBERED_MS) },
    { text: 'attribute_not_exists(pk) OR expiresAt < :now', values: { ':now': now() } },
  );
}

const digest = (value: unknown) => createHash('sha256').update(JSON.stringify(value)).digest('hex');
