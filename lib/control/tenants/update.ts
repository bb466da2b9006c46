import { isDeepStrictEqual } from 'node:util';
import { z } from 'zod';
import { TenancyError } from '../../model/errors.ts';
import { tenantEvent } from '../../model/events.ts';
import type { Metadata } from '../../model/route.ts';
import type { TenantLimits } from '../../model/settings.ts';
import type { TenantRecord } from '../../model/tenant.ts';
import { changeTenant } from '../../registry/tenants.ts';
import type { ControlContext } from '../context.ts';
import { parse } from '../validation.ts';
import { detailsOf, type TenantDetails } from './get.ts';
import { metadataInput, storedMetadata } from './metadata.ts';
import { nameInput } from './register.ts';
import { requestWork, requireStatus } from './request-work.ts';

export interface TenantUpdate {
  name?: string;
  /** Replaces all of it. `null` is the same as `{}`. */
  metadata?: Metadata | null;
  /** A limit that you leave out stays as it is. `null` goes back to the fleet's. */
  limits?: { connections?: number | null; statementTimeoutMs?: number | null } | null;
}

export const updateInput = z
  .strictObject({
    name: nameInput.describe('For people.').optional(),
    metadata: metadataInput.nullish(),
    limits: z
      .strictObject({
        connections: z.int().min(1).max(100_000).nullish().describe('On each server.'),
        statementTimeoutMs: z
          .int()
          .min(0)
          .max(2 ** 31 - 1)
          .nullish()
          .describe('0 is no limit.'),
      })
      .nullish()
      .describe("A limit that you leave out stays as it is. null goes back to the fleet's."),
  })
  .refine(
    (given) => Object.values(given).some((value) => value !== undefined),
    'Give a name, metadata or limits',
  );

export async function update(
  { table }: ControlContext,
  domainOrId: string,
  request: TenantUpdate,
): Promise<TenantDetails> {
  const given = parse(updateInput, request);
  const updated = await changeTenant(table, domainOrId, (tenant) => {
    requireStatus(tenant, ['provisioning', 'active', 'suspended'], 'be changed');
    const set = {
      name: given.name ?? tenant.name,
      metadata: given.metadata === undefined ? tenant.metadata : storedMetadata(given.metadata),
      limits: mergeLimits(tenant.limits, given.limits),
    };
    const changed = (['name', 'metadata', 'limits'] as const).filter(
      (field) => !isDeepStrictEqual(set[field], tenant[field]),
    );
    if (changed.length === 0) return undefined;

    const fields = {
      changed,
      ...(changed.includes('name') && { name: set.name, previousName: tenant.name }),
      // Not {}, which DynamoDB Local's stream garbles.
      ...(changed.includes('limits') && { limits: set.limits ?? null }),
    };
    if (!changed.includes('limits')) return { set, events: [tenantEvent('TenantUpdated', tenant, fields)] };
    requireOwnLogin(tenant);
    return requestWork(tenant, 'TenantUpdated', { ...set, limitsRequested: tenant.revision }, fields);
  });
  return detailsOf(updated);
}

function mergeLimits(own: TenantLimits | undefined, given: TenantUpdate['limits']): TenantLimits | undefined {
  if (given === null) return undefined;
  const asked = Object.entries(given ?? {}).filter(([, value]) => value !== undefined);
  const kept = Object.entries({ ...own, ...Object.fromEntries(asked) }).filter(([, value]) => value !== null);
  return kept.length > 0 ? Object.fromEntries(kept) : undefined;
}

function requireOwnLogin(tenant: TenantRecord): void {
  requireStatus(tenant, ['active', 'suspended'], 'be given limits');
  if (!tenant.adopted) return;
  throw new TenancyError(
    'state_conflict',
    `${tenant.domains[0]} has an adopted database, whose login tenantdb cannot change. Set its limits there with ALTER ROLE.`,
  );
}
