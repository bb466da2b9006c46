import type { Checkup } from '../../model/checkup.ts';
import type { MovePlan } from '../../model/move.ts';
import type { Metadata, Tenant, TenantStatus } from '../../model/route.ts';
import type { TenantLimits } from '../../model/settings.ts';
import type { Failure, TenantRecord } from '../../model/tenant.ts';
import type { FinishedTransfer, TransferKind, TransferProgress } from '../../model/transfer.ts';
import { getTenant } from '../../registry/tenants.ts';
import type { ControlContext } from '../context.ts';

/** A tenant as operations show it. It holds no secret. */
export interface TenantDetails extends Tenant {
  status: TenantStatus;
  /** True until the worker has made PostgreSQL match. */
  pending: boolean;
  adopted: boolean;
  /** Null for an adopted database, and until there is a database. */
  cluster: string | null;
  /** The database's name. */
  database: string | null;
  /** The last migration applied. */
  schemaVersion: string | null;
  createdAt: string;
  /** The limits that it has in place of the fleet's. */
  limits?: TenantLimits;
  /** When a sandbox is removed. */
  expiresAt?: string;
  /** Until when a deleted tenant can be restored. */
  purgeAt?: string;
  /** Why pending work has not finished. It is tried again by itself. If nothing is pending, why the last transfer failed. */
  failure?: Failure;
  /** The restore, recovery, clone, drill or move that is under way, or else the last one. */
  transfer?: TransferDetails;
  /** Only the throwaway tenant of `tenantdb doctor` has this. */
  checkup?: Checkup;
}

export interface TransferDetails {
  id: string;
  kind: TransferKind;
  status: 'running' | FinishedTransfer['status'];
  startedAt: string;
  /** The backup that it loads. */
  backup?: string;
  step?: string;
  progress?: TransferProgress;
  /** While it runs: whether the tenant would be `pending` without it, as for a suspension. */
  otherWorkPending?: boolean;
  finishedAt?: string;
  /** Why it failed or was cancelled. */
  message?: string;
  /** The backup of what it replaced. Restore that to undo it. */
  undoBackup?: string;
  /** What did not come back as it was, though it succeeded. */
  warning?: string;
  /** While a move runs: the cluster that it goes to. */
  cluster?: string;
  /** How a move goes, once the worker has looked at the database. */
  plan?: MovePlan;
  /** The move only made its plan. */
  dryRun?: boolean;
  /** Why a move is at the step `waiting`. */
  waitingFor?: string;
}

export async function showTenant({ table }: ControlContext, domainOrId: string): Promise<TenantDetails> {
  return detailsOf(await getTenant(table, domainOrId));
}

/** Names each field that may be shown, so that a new field of the record stays private until it is added here. */
export function detailsOf(tenant: TenantRecord): TenantDetails {
  const { id, domains, name, status, sandbox, createdAt, expiresAt, deletion } = tenant;
  const failure = tenant.failure ?? tenant.transfer?.failure;
  const transfer = transferDetails(tenant);
  return {
    id,
    domains,
    name,
    status,
    pending: tenant.pending || tenant.transfer !== undefined,
    sandbox,
    adopted: tenant.adopted ?? false,
    cluster: tenant.cluster ?? null,
    database: tenant.database?.name ?? null,
    schemaVersion: tenant.schemaVersion ?? null,
    createdAt,
    metadata: JSON.parse(tenant.metadata ?? '{}') as Metadata,
    ...(tenant.limits && { limits: tenant.limits }),
    ...(expiresAt && { expiresAt }),
    ...(deletion && { purgeAt: deletion.purgeAt }),
    ...(failure && { failure }),
    ...(transfer && { transfer }),
    ...(tenant.checkup && { checkup: tenant.checkup }),
  };
}

function transferDetails({ transfer, lastTransfer, pending }: TenantRecord): TransferDetails | undefined {
  if (transfer) {
    const { id, kind, startedAt, backup, step, progress, outcome, cluster, plan, move, waitingFor } =
      transfer;
    return {
      id,
      kind,
      status: 'running',
      startedAt,
      step: outcome ? 'finishing' : step,
      otherWorkPending: pending,
      ...(backup && { backup: backup.id }),
      ...(progress && { progress }),
      ...(move && { cluster }),
      ...(plan && { plan }),
      ...(move?.dryRun && { dryRun: true }),
      ...(step === 'waiting' && !outcome && waitingFor && { waitingFor }),
    };
  }
  if (!lastTransfer) return undefined;
  const { id, kind, status, startedAt, finishedAt, backup, message, undoBackup, warning, plan, dryRun } =
    lastTransfer;
  return {
    id,
    kind,
    status,
    startedAt,
    finishedAt,
    ...(backup && { backup: backup.id }),
    ...(message && { message }),
    ...(undoBackup && { undoBackup }),
    ...(warning && status === 'succeeded' && { warning }),
    ...(plan && { plan }),
    ...(dryRun && { dryRun }),
  };
}
