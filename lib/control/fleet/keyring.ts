import { randomUUID } from 'node:crypto';
import { newEvent } from '../../model/events.ts';
import { now } from '../../model/time.ts';
import { commit, emit, record, retryOnConflict } from '../../registry/commit.ts';
import { type KeyRotation, keyRotationWrite, readKeyRotation } from '../../registry/key-rotation.ts';
import type { ControlContext } from '../context.ts';

export interface KeyringDetails {
  /** True while a rotation is under way. */
  pending: boolean;
  /** When the last rotation finished. */
  rotatedAt?: string;
}

export function rotateKeyring({ table }: ControlContext): Promise<KeyringDetails> {
  return retryOnConflict(async () => {
    const last = await readKeyRotation(table);
    if (!last || last.step === 'done') {
      await commit(table, [
        keyRotationWrite(
          {
            id: randomUUID(),
            step: 'key',
            previousKeyId: last?.keyId,
            requestedAt: now(),
            progressAt: now(),
          },
          last,
        ),
        emit(newEvent('KeyringRotationRequested')),
        record('KeyringRotationRequested'),
      ]);
    }
    return { pending: true };
  });
}

export const keyringDetails = (rotation?: KeyRotation): KeyringDetails =>
  rotation?.step === 'done'
    ? { pending: false, rotatedAt: rotation.progressAt }
    : { pending: rotation !== undefined };
