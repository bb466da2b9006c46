import { z } from 'zod';
import type { Metadata } from '../../model/route.ts';

const MAX_METADATA_BYTES = 4096;

function faultOf(value: unknown): string | undefined {
  if (Object.prototype.toString.call(value) !== '[object Object]') return 'Must be a JSON object';
  try {
    const bytes = Buffer.byteLength(JSON.stringify(value, refuseLoss));
    return bytes > MAX_METADATA_BYTES
      ? `Has ${bytes} bytes as JSON, and the limit is ${MAX_METADATA_BYTES}`
      : undefined;
  } catch (error) {
    return error instanceof Lossy ? error.message : 'Must be JSON, without cycles or BigInts';
  }
}

class Lossy extends Error {}

/** Parsing has already rounded such a number. Storing it would hide that. */
function refuseLoss(_key: string, value: unknown): unknown {
  if (typeof value !== 'number' || Math.abs(value) <= Number.MAX_SAFE_INTEGER) return value;
  throw new Lossy('Has a number that JavaScript cannot hold exactly. Give it as a string');
}

// Not z.record, which copies the object and drops a key named __proto__.
export const metadataInput = z
  .unknown()
  .superRefine((value, context) => {
    const message = faultOf(value);
    if (message) context.addIssue({ code: 'custom', message });
  })
  .meta({
    type: 'object',
    description: 'Your own JSON, up to 4 KB. Handlers read it from tenancy.current().',
  }) as z.ZodType<Metadata>;

/** As a tenant's record holds it. */
export function storedMetadata(metadata: Metadata | null | undefined): string | undefined {
  const json = JSON.stringify(metadata ?? {});
  return json === '{}' ? undefined : json;
}
