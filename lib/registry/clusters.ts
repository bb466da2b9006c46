import type { Drain } from '../model/move.ts';
import type { Cluster, Settings } from '../model/settings.ts';
import type { Failure } from '../model/tenant.ts';
import { fromNow, MINUTE_MS, now } from '../model/time.ts';
import type { ClusterUsage } from '../model/usage.ts';
import { collect } from './collect.ts';
import { type Expression, update, type Write } from './commit.ts';
import { keys } from './layout.ts';
import { inPartition, type Table } from './table.ts';

/** When the worker last compared the registry with a cluster's databases. */
export interface Audit {
  /** The name of the table. A restored one mostly has another. */
  table: string;
  at: string;
  /** When it last compared every tenant, and left nothing undone. */
  fullAt?: string;
  unfinished?: boolean;
}

/** The sweep audits every minute, and what DynamoDB can restore is some five minutes old at least. */
export const AUDIT_VALID_MS = 5 * MINUTE_MS;

interface ClusterRecord {
  id: string;
  databases?: number;
  closed?: boolean;
  heldSince?: string | null;
  down?: Failure | null;
  audit?: Audit;
  drain?: Drain | null;
  usage?: ClusterUsage;
}

/** A cluster of the deployment, with what the registry knows of it. */
export interface ClusterState extends Cluster {
  /** Tenants, spares, discards and forgotten databases: counted from when one is recorded until it has been dropped. */
  databases: number;
  /** Closed to new tenants. */
  closed: boolean;
  /** Set if a deployment closed it, to be opened once that deployment can no longer roll back. */
  heldSince?: string;
  /** Set while the worker cannot log in there. */
  down?: Failure;
  audit?: Audit;
  /** Set from when it is drained until it is opened again. */
  drain?: Drain;
  usage?: ClusterUsage;
  /** False if the registry may have been restored since its last audit. A spare may then be a tenant's. */
  audited: boolean;
}

/** Those of clusters that have left the deployment too. */
export const readClusterRecords = (table: Table) =>
  collect(table.all<ClusterRecord>(inPartition(keys.cluster('').pk)));

export async function readClusters(table: Table, settings: Settings): Promise<ClusterState[]> {
  const records = await readClusterRecords(table);
  return settings.clusters.map((cluster) => {
    const record = records.find(({ id }) => id === cluster.id);
    const { databases = 0, closed = false, heldSince, down, audit, drain, usage } = record ?? {};
    const audited = audit?.table === table.name && audit.at > fromNow(-AUDIT_VALID_MS);
    return {
      ...cluster,
      databases,
      closed,
      heldSince: heldSince ?? undefined,
      down: down ?? undefined,
      audit,
      drain: (closed && drain) || undefined,
      usage,
      audited,
    };
  });
}

/** Adds one to the count of its databases. It fails if the cluster is closed or full. */
export const countDatabaseWrite = ({ id, capacity }: Cluster): Write =>
  update(keys.cluster(id), counted(id, 1), {
    text: '(attribute_not_exists(#databases) OR #databases < :capacity) AND NOT closed = :closed',
    values: { ':capacity': capacity, ':closed': true },
  });

/** Adds one even if the cluster is closed or full: for a database that is there already, or will be dropped in a moment. */
export const recountDatabaseWrite = (id: string): Write => update(keys.cluster(id), counted(id, 1));

export const uncountDatabaseWrite = (id: string): Write => update(keys.cluster(id), counted(id, -1));

/** An operator's choice, which ends any hold or drain. */
export const closedWrite = (id: string, closed: boolean): Write =>
  update(keys.cluster(id), closing(id, closed));

export const beginDrainWrite = (id: string, drain: Drain): Write =>
  update(keys.cluster(id), closing(id, true, null, drain));

/** It fails if that drain has been ended or begun again. */
export const drainProgressWrite = (id: string, drain: Drain): Write =>
  update(
    keys.cluster(id),
    { text: 'drain = :drain', values: { ':drain': drain } },
    { text: 'drain.startedAt = :startedAt', values: { ':startedAt': drain.startedAt } },
  );

/** Closes it for a deployment. It fails if an operator has closed it. */
export const holdWrite = (id: string): Write =>
  update(keys.cluster(id), closing(id, true, now()), {
    text: 'NOT closed = :closed OR attribute_type(heldSince, :string)',
    values: { ':string': 'S' },
  });

export const endHoldWrite = ({ id, heldSince }: ClusterState): Write =>
  update(keys.cluster(id), closing(id, false), { text: 'heldSince = :was', values: { ':was': heldSince } });

export const downWrite = (id: string, down: Failure | undefined): Write =>
  update(keys.cluster(id), { text: 'id = :id, down = :down', values: { ':id': id, ':down': down ?? null } });

const closing = (
  id: string,
  closed: boolean,
  heldSince: string | null = null,
  drain: Drain | null = null,
): Expression => ({
  text: 'id = :id, closed = :closed, heldSince = :heldSince, drain = :drain',
  values: { ':id': id, ':closed': closed, ':heldSince': heldSince, ':drain': drain },
});

export const auditWrite = (id: string, audit: Audit): Write =>
  update(keys.cluster(id), { text: 'id = :id, audit = :audit', values: { ':id': id, ':audit': audit } });

/** It fails if another worker has measured the cluster since `before` was read. */
export const usageWrite = ({ id, usage: before }: ClusterState, usage: ClusterUsage): Write =>
  update(
    keys.cluster(id),
    {
      text: 'id = :id, #usage = :usage',
      names: { '#usage': 'usage' },
      values: { ':id': id, ':usage': usage },
    },
    before
      ? { text: '#usage.measuredAt = :before', values: { ':before': before.measuredAt } }
      : { text: 'attribute_not_exists(#usage)' },
  );

const counted = (id: string, change: number): Expression => ({
  text: 'id = :id, #databases = if_not_exists(#databases, :none) + :change',
  names: { '#databases': 'databases' },
  values: { ':id': id, ':none': 0, ':change': change },
});
