import { z } from 'zod';
import { CHECKUP_LIFETIME_MS, isCheckupDomain } from '../../model/checkup.ts';
import { normalizeDomain } from '../../model/domain.ts';
import { quote, TenancyError } from '../../model/errors.ts';
import { tenantEvent } from '../../model/events.ts';
import { newTenantId } from '../../model/ids.ts';
import type { Metadata } from '../../model/route.ts';
import type { TenantRecord } from '../../model/tenant.ts';
import { fromNow, now } from '../../model/time.ts';
import { commit, emit, retryOnConflict } from '../../registry/commit.ts';
import { answerWrite, readAnswer } from '../../registry/idempotency.ts';
import { newTenantWrites } from '../../registry/tenants.ts';
import type { ControlContext } from '../context.ts';
import { type FleetState, prepareSpareClaim, readFleetState } from '../fleet/spares.ts';
import { parse, textInput } from '../validation.ts';
import { detailsOf, type TenantDetails } from './get.ts';
import { metadataInput, storedMetadata } from './metadata.ts';

export interface Registration {
  domain: string;
  /** By default the domain. */
  name?: string;
  /** Your own JSON, up to 4 KB. Handlers read it from `tenancy.current()`. */
  metadata?: Metadata;
  /** By default any open cluster. */
  cluster?: string;
  /** A sandbox is filled from the seed, and can be reset. */
  sandbox?: boolean;
  /** How long a sandbox lives. By default until it is deleted. */
  lifetimeSeconds?: number;
  /** For `tenantdb doctor`: a throwaway tenant, which the worker tests, suspends and soon removes. */
  checkup?: boolean;
}

const MAX_LIFETIME_SECONDS = 366 * 24 * 3600;

export const domainInput = z
  .string()
  .describe('Such as acme.com or acme. Stored in lower case and punycode.');
export const nameInput = textInput(200, z.string().trim()).describe('For people. By default the domain.');

/** What a registration and a clone both take. */
export const newTenantFields = {
  domain: domainInput,
  name: nameInput.optional(),
  metadata: metadataInput.optional(),
  cluster: textInput(255).optional().describe('The id of the cluster to put it on.'),
  sandbox: z.boolean().default(false).describe('Filled from the seed, and can be reset.'),
  lifetimeSeconds: z.int().min(1).max(MAX_LIFETIME_SECONDS).optional().describe('For a sandbox only.'),
};

export const mayHaveLifetime = ({ sandbox, lifetimeSeconds }: Registration) =>
  !!sandbox || lifetimeSeconds === undefined;
export const LIFETIME_RULE = { path: ['lifetimeSeconds'], message: 'Only a sandbox can have a lifetime' };

export const registrationInput = z
  .strictObject({
    ...newTenantFields,
    checkup: z
      .boolean()
      .optional()
      .describe('For tenantdb doctor: a throwaway tenant that the worker tests.'),
  })
  .refine(({ checkup, domain, sandbox }) => !checkup || (isCheckupDomain(domain) && !sandbox), {
    path: ['checkup'],
    message: 'A throwaway tenant needs a domain that ends in .invalid, and cannot be a sandbox',
  })
  .refine(mayHaveLifetime, LIFETIME_RULE);

export const registrationOptions = z.strictObject({
  idempotencyKey: textInput(255).optional(),
});

/** With no spare to claim, the tenant is stored as `provisioning`, and the worker makes its database. */
export async function register(
  { table }: ControlContext,
  registration: Registration,
  options: { idempotencyKey?: string } = {},
): Promise<TenantDetails> {
  const { cluster, sandbox, lifetimeSeconds, checkup, ...given } = parse(registrationInput, registration);
  const { idempotencyKey: key } = parse(registrationOptions, options);
  const domain = normalizeDomain(given.domain);
  const name = given.name ?? domain;
  const metadata = storedMetadata(given.metadata);
  const request = { domain, name, cluster, sandbox, lifetimeSeconds, checkup, metadata };

  return retryOnConflict(async () => {
    const [firstAnswer, fleet] = await Promise.all([
      key === undefined ? undefined : readAnswer<TenantDetails>(table, key, request),
      readFleetState(table),
    ]);
    if (firstAnswer) return firstAnswer;
    if (cluster !== undefined) checkCluster(fleet, cluster);

    const spare = await prepareSpareClaim(table, fleet, cluster);
    // A sandbox is not ready until the worker has seeded it.
    const ready = spare !== undefined && !sandbox;
    const tenant: TenantRecord = {
      id: newTenantId(),
      domains: [domain],
      name,
      metadata,
      sandbox,
      revision: 1,
      createdAt: now(),
      pinnedCluster: cluster,
      expiresAt: lifetimeSeconds === undefined ? undefined : fromNow(lifetimeSeconds * 1000),
      ...(ready
        ? { status: 'active', pending: false }
        : { status: 'provisioning', pending: true, dueAt: now() }),
      ...spare?.fields,
      ...(checkup && throwawayFields(ready)),
    };
    const answer = detailsOf(tenant);
    // One transaction takes the domain and the spare, and stores the tenant, the key and the events. The key
    // goes first, so that a retry racing its original gets the stored answer rather than domain_taken.
    await commit(table, [
      ...(key === undefined ? [] : [answerWrite(key, request, answer)]),
      ...newTenantWrites(tenant),
      ...(spare?.writes ?? []),
      emit(tenantEvent('TenantRegistered', tenant, { name, sandbox, status: tenant.status })),
      ...(ready ? [emit(tenantEvent('TenantActivated', tenant))] : []),
    ]);
    return answer;
  });
}

function throwawayFields(ready: boolean): Partial<TenantRecord> {
  const expiresAt = fromNow(CHECKUP_LIFETIME_MS);
  return { checkup: { status: 'waiting', checks: [] }, expiresAt, ...(ready && { dueAt: expiresAt }) };
}

export function checkCluster({ clusters }: FleetState, id: string): void {
  const cluster = clusters.find((candidate) => candidate.id === id);
  if (!cluster) {
    const known = clusters.map((candidate) => candidate.id).join(', ');
    throw new TenancyError(
      'request_invalid',
      `cluster: There is no cluster ${quote(id)}. There are: ${known}.`,
    );
  }
  if (!cluster.closed) return;
  const until = cluster.heldSince ? ' until its deployment has completed' : '';
  throw new TenancyError('state_conflict', `Cluster ${id} is closed to new tenants${until}.`);
}
