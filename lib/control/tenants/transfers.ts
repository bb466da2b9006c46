import { z } from 'zod';
import { TenancyError } from '../../model/errors.ts';
import { tenantEvent } from '../../model/events.ts';
import { randomId } from '../../model/ids.ts';
import type { TenantRecord } from '../../model/tenant.ts';
import { now } from '../../model/time.ts';
import type { Transfer } from '../../model/transfer.ts';
import { record, type Write } from '../../registry/commit.ts';
import { changeTenant, type TenantChange } from '../../registry/tenants.ts';
import type { ControlContext } from '../context.ts';
import { detailsOf, type TenantDetails } from './get.ts';

export interface LongWorkOptions {
  /** The worker function leaves it to the command line's `--here`, which has no limit on time or size. */
  external?: boolean;
}

export const longWorkInput = z.strictObject({
  external: z
    .boolean()
    .optional()
    .describe("The worker function leaves it to the command line's --here, which has no time limit."),
});

type Request = Pick<Transfer, 'kind'> & Partial<Transfer>;

export const newTransfer = (request: Request): Transfer => ({
  id: randomId('x'),
  step: 'queued',
  startedAt: now(),
  ...request,
});

export const transferEvent = (tenant: TenantRecord, { id, kind }: Transfer) =>
  tenantEvent('TransferRequested', tenant, { transferId: id, kind });

/** The change that begins a transfer. A tenant has one at a time. */
export function requestTransfer(tenant: TenantRecord, request: Request, writes: Write[] = []): TenantChange {
  const refuse = (why: string) => new TenancyError('state_conflict', `${tenant.domains[0]} ${why}`);
  if (tenant.transfer) throw refuse(`has a ${tenant.transfer.kind} under way. Wait for it, or cancel it.`);
  if (tenant.resetRequested && !tenant.deletion) throw refuse('is being reset. Wait until that is done.');
  if (tenant.checkup) throw refuse('is the throwaway tenant of tenantdb doctor.');
  const transfer = newTransfer(request);
  const { id: transferId, kind, cluster, backup, move } = transfer;
  const details = { transferId, kind, cluster, backupId: backup?.id, dryRun: move?.dryRun };
  return {
    set: { transfer, ...(!tenant.pending && { failure: undefined }) },
    events: [transferEvent(tenant, transfer)],
    writes: [...writes, record('TransferRequested', tenant, details)],
  };
}

/** The change that stops the tenant's transfer, if it has one that can still be stopped. */
export function cancellation(tenant: TenantRecord, message = 'It was cancelled.'): TenantChange | undefined {
  const { transfer } = tenant;
  if (!transfer || transfer.outcome) return undefined;
  return {
    set: { transfer: { ...transfer, outcome: { status: 'cancelled', message } } },
    events: [transferEvent(tenant, transfer)],
    writes: [record('TransferCancelled', tenant, { transferId: transfer.id, kind: transfer.kind })],
  };
}

export async function cancelTransfer({ table }: ControlContext, domainOrId: string): Promise<TenantDetails> {
  const changed = await changeTenant(table, domainOrId, (tenant) => {
    if (tenant.transfer && !tenant.transfer.switched) return cancellation(tenant);
    throw new TenancyError(
      'state_conflict',
      `${tenant.domains[0]} has nothing under way that can be cancelled.`,
    );
  });
  return detailsOf(changed);
}
