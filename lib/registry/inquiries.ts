import { createCipheriv, createDecipheriv, createECDH, createHash, randomBytes } from 'node:crypto';
import { deflateSync, inflateSync } from 'node:zlib';
import type { Question } from '../model/activity.ts';
import { randomId } from '../model/ids.ts';
import { fromNow } from '../model/time.ts';
import { keptFor, put, remove, update, type Write } from './commit.ts';
import { keys } from './layout.ts';
import type { Table } from './table.ts';

// Only the worker can reach PostgreSQL, so a question about running queries and its answer pass through the registry.
// An answer can quote tenants' statements, and the table's stream and backups would keep it. So it is encrypted for a key
// that exists only in the memory of the caller that waits for it.

export interface Inquiry {
  id: string;
  question: Question;
  /** The caller's public key. */
  key: string;
  /** After this nobody waits for it, and the worker leaves it undone. */
  expiresAt: string;
  answer?: { key: string; iv: string; tag: string; data: Uint8Array };
}

const CURVE = 'prime256v1';
const CIPHER = 'aes-256-gcm';

function newKeyPair() {
  const pair = createECDH(CURVE);
  return {
    key: pair.generateKeys('base64'),
    secretWith: (other: string) => createHash('sha256').update(pair.computeSecret(other, 'base64')).digest(),
  };
}

/** `open` is the only way to read its answer. */
export function newInquiry(question: Question, waitMs: number) {
  const { key, secretWith } = newKeyPair();
  const inquiry: Inquiry = { id: randomId('q'), question, key, expiresAt: fromNow(waitMs) };

  function open({ key: other, iv, tag, data }: NonNullable<Inquiry['answer']>): unknown {
    const cipher = createDecipheriv(CIPHER, secretWith(other), Buffer.from(iv, 'base64'));
    cipher.setAuthTag(Buffer.from(tag, 'base64'));
    return JSON.parse(inflateSync(Buffer.concat([cipher.update(data), cipher.final()])).toString());
  }
  return { id: inquiry.id, write: put(keys.inquiry(inquiry.id), { ...inquiry, ...keptFor(waitMs) }), open };
}

export const readInquiry = (table: Table, id: string) => table.get<Inquiry>(keys.inquiry(id));

export const removeInquiry = (id: string): Write => remove(keys.inquiry(id));

/** It fails if the inquiry has been answered or withdrawn. */
export function inquiryAnswerWrite(inquiry: Inquiry, value: object): Write {
  const [{ key, secretWith }, iv] = [newKeyPair(), randomBytes(12)];
  const cipher = createCipheriv(CIPHER, secretWith(inquiry.key), iv);
  const data = Buffer.concat([cipher.update(deflateSync(JSON.stringify(value))), cipher.final()]);
  const answer = { key, iv: iv.toString('base64'), tag: cipher.getAuthTag().toString('base64'), data };
  return update(
    keys.inquiry(inquiry.id),
    { text: 'answer = :answer', values: { ':answer': answer } },
    { text: 'attribute_exists(pk) AND attribute_not_exists(answer)' },
  );
}
