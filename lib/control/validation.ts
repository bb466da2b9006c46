import { z } from 'zod';
import { quote, TenancyError } from '../model/errors.ts';

/** Text that is safe to print. */
export const printableInput = (base: z.ZodString) =>
  base.refine((value) => !/[\p{Cc}\p{Cs}]/u.test(value), 'Must be text without control characters');

/** The same, and not empty. */
export const textInput = (maxLength: number, base = z.string()) => printableInput(base.min(1).max(maxLength));

/**
 * Checks the input of an operation. The error names each wrong field but not its value, which could be a
 * password.
 */
export function parse<Schema extends z.ZodType>(schema: Schema, input: unknown): z.output<Schema> {
  const result = schema.safeParse(input, { error: explain });
  if (result.success) return result.data;
  const faults = result.error.issues
    .slice(0, 5)
    .map(({ path, message }) => (path.length > 0 ? `${path.join('.')}: ${message}.` : `${message}.`));
  throw new TenancyError('request_invalid', faults.join(' '));
}

function explain(issue: z.core.$ZodRawIssue): string | undefined {
  if (issue.code === 'unrecognized_keys')
    return `Unknown field ${issue.keys.slice(0, 5).map(quote).join(', ')}`;
  if (issue.code === 'invalid_type' && issue.input === undefined && issue.path?.length) return 'Required';
  if (issue.code === 'too_small' && issue.input === '') return 'Must not be empty';
  if (issue.code === 'too_big' && issue.origin === 'number') return `Must be at most ${issue.maximum}`;
  if (issue.code === 'too_small' && issue.origin === 'number') return `Must be at least ${issue.minimum}`;
  return undefined;
}
