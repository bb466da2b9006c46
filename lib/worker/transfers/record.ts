import { transferEvent } from '../../control/tenants/transfers.ts';
import { tenantEvent } from '../../model/events.ts';
import type { TenantRecord } from '../../model/tenant.ts';
import { now } from '../../model/time.ts';
import type { Transfer, TransferOutcome } from '../../model/transfer.ts';
import { CopyFailed } from '../../postgres/copy/errors.ts';
import { MigrationFailed } from '../../postgres/errors.ts';
import { commit, emit } from '../../registry/commit.ts';
import { discardWrite } from '../../registry/discards.ts';
import { changeTenant } from '../../registry/tenants.ts';
import type { WorkerContext } from '../context.ts';

export type Transferring = TenantRecord & { transfer: Transfer };

export const isTransferring = (tenant: TenantRecord | undefined): tenant is Transferring =>
  tenant?.transfer !== undefined;

/** Trying again would not help. The transfer ends, with this message. */
export class TransferFailed extends Error {
  override readonly name = 'TransferFailed';
}

/** Such an error does not pass, and PostgreSQL may quote a tenant's rows in its message. */
export const isAboutData = (error: unknown) =>
  error instanceof CopyFailed || error instanceof MigrationFailed;

/** The transfer was cancelled or has ended since it was read. */
export class TransferStopped extends Error {
  override readonly name = 'TransferStopped';
}

/** The latest record, if its transfer is still the one in `known` and is to go on. */
export function stillRunning(latest: TenantRecord | undefined, known: Transferring): Transferring {
  if (isTransferring(latest) && latest.transfer.id === known.transfer.id && !latest.transfer.outcome)
    return latest;
  throw new TransferStopped('The transfer was stopped.');
}

/** Stores fields of the transfer. With an `outcome`, it has only its clearing up left. */
export async function updateTransfer(
  { table }: WorkerContext,
  known: Transferring,
  fields: Partial<Transfer>,
): Promise<Transferring> {
  const changed = await changeTenant(table, known.id, (latest) => ({
    set: { transfer: { ...stillRunning(latest, known).transfer, ...fields } },
  }));
  return changed as Transferring;
}

/** Leaves the next step to another message, which has a function's whole time again. */
export const continueLater = ({ table }: WorkerContext, tenant: Transferring) =>
  commit(table, [emit(transferEvent(tenant, tenant.transfer))]);

/** Takes the transfer off the tenant. Unless the route was switched, its second database becomes a discard. */
export function endTransfer({ table }: WorkerContext, known: Transferring, outcome: TransferOutcome) {
  return changeTenant(table, known.id, (tenant) => {
    if (tenant.transfer?.id !== known.transfer.id) return undefined;
    const { id, kind, startedAt, backup, undoBackup, warning, cluster, database, switched, plan, move } =
      tenant.transfer;
    const { status, message = '' } = outcome;
    const attempts = tenant.transfer.failure?.attempts ?? 1;
    const isLeft = cluster && database && !switched;
    return {
      set: {
        transfer: undefined,
        lastTransfer: {
          id,
          kind,
          startedAt,
          backup,
          undoBackup,
          warning,
          plan,
          dryRun: move?.dryRun,
          finishedAt: now(),
          ...outcome,
        },
        ...(status === 'failed' && !tenant.pending && { failure: { message, since: now(), attempts } }),
      },
      writes: isLeft ? [discardWrite({ cluster, database, tenantId: tenant.id })] : [],
      events: [
        tenantEvent('TransferFinished', tenant, { transferId: id, kind, status, dryRun: move?.dryRun }),
      ],
    };
  });
}
