import type { TenantStatus } from '../../model/route.ts';
import type { TenantLimits } from '../../model/settings.ts';
import type { Failure, TenantRecord } from '../../model/tenant.ts';
import { fromNow, MINUTE_MS } from '../../model/time.ts';
import type { TransferKind } from '../../model/transfer.ts';
import type { ClusterUsage } from '../../model/usage.ts';
import { readDiscards } from '../../registry/discards.ts';
import { dueWork } from '../../registry/due-work.ts';
import { FORGOTTEN, type ForgottenRecord } from '../../registry/forgotten.ts';
import { readKeyRotation } from '../../registry/key-rotation.ts';
import { readSpares } from '../../registry/spares.ts';
import { readTenantCounts, type TenantCount } from '../../registry/tenant-counts.ts';
import { readTransferTickets } from '../../registry/transfers.ts';
import { type BackupHealth, backupHealth, LATE_MS } from '../backups/health.ts';
import type { ControlContext } from '../context.ts';
import { latestRollout } from '../rollouts/get.ts';
import type { RolloutProgress } from '../rollouts/progress.ts';
import { clusterDetails, type ClusterDetails } from './clusters.ts';
import { keyringDetails, type KeyringDetails } from './keyring.ts';
import { findCluster, isAvailable, readFleetState } from './spares.ts';

export interface FleetStatus {
  spares: { ready: number; target: number };
  clusters: (ClusterDetails & { spares: number; usage?: ClusterUsage })[];
  tenants: Record<TenantStatus, number>;
  /** Those of a tenant that has none of its own. */
  limits: Required<TenantLimits>;
  /** How long a deleted tenant can be restored. */
  retentionDays: number;
  /** The last migration of the current release. */
  schemaVersion: string | null;
  /** Of active and suspended tenants. */
  schemaVersions: { schemaVersion: string | null; tenants: number }[];
  /** The latest one that was not a dry run. */
  rollout?: RolloutProgress;
  keyring: KeyringDetails;
  /** The restores, recoveries, clones, drills and moves that are under way. */
  transfers: { tenantId: string; domain?: string; kind: TransferKind }[];
  stuck: StuckWork[];
  backups: BackupHealth;
  /** Up to 1,000 databases that no tenant has, but that may hold the data of one. `restore` gives one back. */
  forgotten: ForgottenDatabase[];
}

export interface ForgottenDatabase {
  database: string;
  cluster: string;
  foundAt: string;
  /** Absent if the database does not say whose it was. */
  tenant?: Pick<TenantRecord, 'id' | 'domains' | 'name' | 'status'>;
}

export interface StuckWork {
  kind: 'tenant' | 'spare' | 'cluster' | 'keyring';
  /** The tenant's or cluster's id, or the spare's database. */
  id: string;
  domain?: string;
  since: string;
  message: string;
}

/** Work that has waited this long without even a failed attempt counts as stuck: no worker is picking it up. */
const OVERDUE_MS = 5 * MINUTE_MS;
const MAX_FORGOTTEN = 1000;

/** Reads stored counts and the first page of due work, so it costs the same for ten tenants as for a million. */
export async function fleetStatus({ table }: Pick<ControlContext, 'table'>): Promise<FleetStatus> {
  const [fleet, spares, discards, counts, rotation, rollout, backups, transfers, forgotten, ...dueLists] =
    await Promise.all([
      readFleetState(table),
      readSpares(table),
      readDiscards(table),
      readTenantCounts(table),
      readKeyRotation(table),
      latestRollout(table),
      backupHealth(table),
      readTransferTickets(table),
      table.page<ForgottenRecord>({ ...FORGOTTEN, Limit: MAX_FORGOTTEN }),
      table.page<TenantRecord>(dueWork('unplaced')),
      table.page<TenantRecord>(dueWork('pending')),
      table.page<TenantRecord>(dueWork('timed', fromNow(-OVERDUE_MS))),
    ]);
  const ready = spares.filter((spare) => isAvailable(spare, fleet));
  const { connections, statementTimeoutMs } = fleet.settings.roleLimits;
  const keyring = keyringDetails(rotation);
  const count = (status: TenantCount['status']) =>
    total(counts.filter((counted) => counted.status === status));

  return {
    spares: { ready: ready.length, target: fleet.settings.spares },
    clusters: fleet.clusters.map((cluster) => ({
      ...clusterDetails(cluster),
      spares: ready.filter((spare) => spare.cluster === cluster.id).length,
      ...(cluster.usage && { usage: cluster.usage }),
    })),
    tenants: {
      provisioning: count('provisioning'),
      active: count('active'),
      suspended: count('suspended'),
      deleted: count('deleted'),
    },
    limits: { connections, statementTimeoutMs },
    retentionDays: fleet.settings.retentionDays,
    schemaVersion: fleet.schemaVersion ?? null,
    schemaVersions: byVersion(counts),
    rollout,
    keyring,
    transfers: transfers.map(({ tenantId, domain, kind }) => ({ tenantId, domain, kind })),
    stuck: [
      ...fleet.clusters.flatMap(({ id, down }) => stuck({ kind: 'cluster', id }, down)),
      ...dueLists
        .flatMap(({ items }) => items)
        .flatMap(({ id, domains, failure, dueAt }) =>
          stuck({ kind: 'tenant', id, domain: domains[0] }, failure, dueAt),
        ),
      ...transfers.flatMap(({ tenantId: id, domain, failure, changedAt }) =>
        stuck({ kind: 'tenant', id, domain }, failure, changedAt < fromNow(-LATE_MS) ? changedAt : undefined),
      ),
      ...spares.flatMap(({ database, failure, state, createdAt }) =>
        stuck({ kind: 'spare', id: database.name }, failure, state === 'making' ? createdAt : undefined),
      ),
      ...discards
        .filter((discard) => findCluster(discard, fleet))
        .flatMap(({ database, failure }) => stuck({ kind: 'spare', id: database }, failure)),
      ...(keyring.pending
        ? stuck({ kind: 'keyring', id: 'keyring' }, rotation?.failure, rotation?.progressAt)
        : []),
    ],
    backups,
    forgotten: forgotten.items.map(forgottenDetails),
  };
}

const forgottenDetails = ({ database, cluster, foundAt, tenant }: ForgottenRecord): ForgottenDatabase => ({
  database,
  cluster,
  foundAt,
  ...(tenant && {
    tenant: { id: tenant.id, domains: tenant.domains, name: tenant.name, status: tenant.status },
  }),
});

function stuck(
  work: Omit<StuckWork, 'since' | 'message'>,
  failure?: Failure,
  waitingSince?: string,
): StuckWork[] {
  if (failure) return [{ ...work, since: failure.since, message: failure.message }];
  if (!waitingSince || waitingSince > fromNow(-OVERDUE_MS)) return [];
  return [
    { ...work, since: waitingSince, message: 'The worker has not finished it. Check that the worker runs.' },
  ];
}

function byVersion(counts: TenantCount[]): FleetStatus['schemaVersions'] {
  const serving = counts.filter(
    ({ status, tenants }) => tenants > 0 && ['active', 'suspended'].includes(status),
  );
  return [...new Set(serving.map(({ schemaVersion }) => schemaVersion))]
    .sort((a = '', b = '') => a.localeCompare(b, 'en', { numeric: true }))
    .map((version) => ({
      schemaVersion: version ?? null,
      tenants: total(serving.filter(({ schemaVersion }) => schemaVersion === version)),
    }));
}

const total = (counts: TenantCount[]) => counts.reduce((sum, { tenants }) => sum + tenants, 0);
