import { userInfo } from 'node:os';
import { z } from 'zod';
import type { Env } from '../model/env.ts';
import { parse, textInput } from './validation.ts';

export interface Reasoned {
  /** Why, for the history. Up to 500 characters. */
  reason?: string;
}

export const reasonInput = z.strictObject({
  reason: textInput(500, z.string().trim()).optional().describe('Why, for the history.'),
});

/** Splits the input of a change into its checked `reason` and the rest. Input that is no object is left for its operation to refuse. */
export function takeReason<T>(input: T): [reason: string | undefined, rest: T] {
  if (typeof input !== 'object' || input === null || !Object.hasOwn(input, 'reason'))
    return [undefined, input];
  const { reason, ...rest } = input as Reasoned;
  return [parse(reasonInput, { reason }).reason, rest as T];
}

/** Whom the history names when a change does not come through API Gateway, which alone can vouch for a caller. */
export function ownName(env: Env): string {
  try {
    return `control:${env.AWS_LAMBDA_FUNCTION_NAME ?? userInfo().username}`;
  } catch {
    // A container can run under a user id that has no name.
    return 'control:unknown';
  }
}
