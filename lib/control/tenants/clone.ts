import { z } from 'zod';
import { normalizeDomain } from '../../model/domain.ts';
import { tenantEvent } from '../../model/events.ts';
import { newTenantId } from '../../model/ids.ts';
import type { TenantRecord } from '../../model/tenant.ts';
import { fromNow, now } from '../../model/time.ts';
import { backupRequest, backupWrite, newBackup } from '../../registry/backups.ts';
import { commit, emit, record, retryOnConflict } from '../../registry/commit.ts';
import { answerWrite, readAnswer } from '../../registry/idempotency.ts';
import type { Table } from '../../registry/table.ts';
import { getTenant, newTenantWrites } from '../../registry/tenants.ts';
import { isUnchanged, requireData } from '../backups/create.ts';
import { holdBackup } from '../backups/in-use.ts';
import type { ControlContext } from '../context.ts';
import { readFleetState } from '../fleet/spares.ts';
import { parse, textInput } from '../validation.ts';
import { detailsOf, type TenantDetails } from './get.ts';
import { storedMetadata } from './metadata.ts';
import {
  checkCluster,
  LIFETIME_RULE,
  mayHaveLifetime,
  newTenantFields,
  type Registration,
  registrationOptions,
} from './register.ts';
import { longWorkInput, type LongWorkOptions, newTransfer, transferEvent } from './transfers.ts';

export interface Cloning extends Omit<Registration, 'checkup'>, LongWorkOptions {
  /** One of the original's backups. Without it, a new one is taken. */
  backup?: string;
}

export const cloningInput = z
  .strictObject({
    ...newTenantFields,
    sandbox: newTenantFields.sandbox.describe('Can have a lifetime, and can be reset to the seed.'),
    backup: textInput(64)
      .optional()
      .describe("One of the original's backups. Without it, a new one is taken."),
    ...longWorkInput.shape,
  })
  .refine(mayHaveLifetime, LIFETIME_RULE);

/** The clone is a provisioning tenant whose first database is loaded, so it takes no spare. */
export async function clone(
  { table }: ControlContext,
  domainOrId: string,
  cloning: Cloning,
  options: { idempotencyKey?: string } = {},
): Promise<TenantDetails> {
  const given = parse(cloningInput, cloning);
  const { idempotencyKey: key } = parse(registrationOptions, options);
  const { cluster, sandbox, lifetimeSeconds, external } = given;
  const domain = normalizeDomain(given.domain);
  const name = given.name ?? domain;

  return retryOnConflict(async () => {
    const original = await getTenant(table, domainOrId);
    const request = { ...given, domain, name, original: original.id };
    const firstAnswer = key === undefined ? undefined : await readAnswer<TenantDetails>(table, key, request);
    if (firstAnswer) return firstAnswer;
    requireData(original, 'be cloned');
    if (cluster !== undefined) checkCluster(await readFleetState(table), cluster);

    const id = newTenantId();
    const { backup, writes } = await backupFor(table, original, id, given);
    const transfer = newTransfer({ kind: 'clone', backup, cluster, external });
    const tenant: TenantRecord = {
      id,
      domains: [domain],
      name,
      metadata: storedMetadata(given.metadata),
      sandbox,
      revision: 1,
      createdAt: now(),
      status: 'provisioning',
      pending: false,
      transfer,
      ...(lifetimeSeconds !== undefined && { expiresAt: fromNow(lifetimeSeconds * 1000) }),
    };
    const answer = detailsOf(tenant);
    const fields = { name, sandbox, status: tenant.status, clonedFrom: original.id };
    await commit(table, [
      ...(key === undefined ? [] : [answerWrite(key, request, answer)]),
      ...newTenantWrites({ ...tenant, dueAt: tenant.expiresAt }),
      isUnchanged(original),
      ...writes,
      emit(tenantEvent('TenantRegistered', tenant, fields)),
      emit(transferEvent(tenant, transfer)),
      // Its data is being copied, which its own history must show.
      record('TransferRequested', original, {
        transferId: transfer.id,
        kind: 'clone',
        cloneId: id,
        backupId: backup.id,
      }),
    ]);
    return answer;
  });
}

async function backupFor(
  table: Table,
  { id: tenantId, schemaVersion }: TenantRecord,
  loader: string,
  { backup: id, external }: Pick<Cloning, 'backup' | 'external'>,
) {
  if (id !== undefined)
    return {
      backup: { tenantId, id },
      writes: [await holdBackup(table, { tenantId, id }, { loader, external })],
    };
  const fresh = newBackup({ tenantId, origin: 'clone', schemaVersion, external, loadedBy: [loader] });
  return { backup: { tenantId, id: fresh.id }, writes: [backupWrite(fresh), backupRequest(fresh)] };
}
