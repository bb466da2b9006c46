import pMap from 'p-map';
import { fleetStatus } from '../control/fleet/status.ts';
import type { TenantRecord } from '../model/tenant.ts';
import { now } from '../model/time.ts';
import { readClusters } from '../registry/clusters.ts';
import { commit, ignoreStale } from '../registry/commit.ts';
import { type DueList, dueWork } from '../registry/due-work.ts';
import { readTenantCounts, removeEmptyCount } from '../registry/tenant-counts.ts';
import { audit } from './audit/index.ts';
import { expireBackups } from './backups/retention.ts';
import { scheduleBackups } from './backups/schedule.ts';
import { probeCluster } from './clusters.ts';
import { forTenant, type WorkerContext } from './context.ts';
import { expireHistory } from './expire-history.ts';
import { report } from './failure.ts';
import { continueDrains } from './moves/drain.ts';
import { sweepReplication } from './moves/leftovers.ts';
import { sweepReaders } from './readers.ts';
import { resendLongWork } from './resend.ts';
import { retryStalledRollouts } from './rollouts/retry-stalled.ts';
import { continueKeyRotation } from './rotate-keyring.ts';
import { refill } from './spares/refill.ts';
import { listOldNames } from './tenants/list-names.ts';
import { finishPurges } from './tenants/purge.ts';
import { reconcile } from './tenants/reconcile.ts';
import { collectUsage } from './usage/collect.ts';

/** Each task has its own time limit, so that a backlog in one cannot starve the rest. */
const TASK_MS = 30_000;
const TENANTS_AT_ONCE = 4;

/** In the order that they run. A failure is logged under the task's key, so the keys must not change. */
const TASKS: Record<string, (context: WorkerContext) => Promise<unknown>> = {
  clusters: probeClusters,
  audit,
  pending: (context) => reconcileDue(context, 'pending'),
  readers: sweepReaders,
  timed: (context) => reconcileDue(context, 'timed'),
  homeless: (context) => reconcileDue(context, 'unplaced'),
  stock: refill,
  rollouts: retryStalledRollouts,
  keyring: continueKeyRotation,
  purges: finishPurges,
  schedule: scheduleBackups,
  retention: expireBackups,
  resend: resendLongWork,
  replication: sweepReplication,
  drains: continueDrains,
  census: removeEmptyCounts,
  gauges: reportGauges,
  usage: collectUsage,
  names: listOldNames,
  history: expireHistory,
};

/** Runs every minute. It does the work that has fallen due, or that a lost message or a killed worker left undone. */
export async function sweep(context: WorkerContext): Promise<void> {
  for (const [task, run] of Object.entries(TASKS)) {
    const deadline = Math.min(context.deadline, Date.now() + TASK_MS);
    await run({ ...context, deadline }).catch((error) =>
      report(context, 'Sweep chore failed', error, { chore: task }),
    );
  }
}

/** Records which clusters are up. */
export async function probeClusters(context: WorkerContext): Promise<void> {
  const clusters = await readClusters(context.table, context.settings);
  await Promise.all(clusters.map((cluster) => probeCluster(context, cluster)));
}

async function reconcileDue(context: WorkerContext, list: DueList): Promise<void> {
  async function* whileThereIsTime() {
    for await (const { id } of context.table.all<TenantRecord>(dueWork(list, now()))) {
      if (Date.now() > context.deadline) return;
      yield id;
    }
  }
  await pMap(
    whileThereIsTime(),
    (id) =>
      reconcile(context, id).catch((error) =>
        report(forTenant(context, id), 'Work on a tenant failed', error),
      ),
    { concurrency: TENANTS_AT_ONCE },
  );
}

/** Every release leaves empty counts behind, which status would otherwise read for ever. */
async function removeEmptyCounts({ table }: WorkerContext): Promise<void> {
  for (const count of (await readTenantCounts(table)).filter(({ tenants }) => tenants === 0)) {
    await commit(table, [removeEmptyCount(count)]).catch(ignoreStale);
  }
}

async function reportGauges({ table, meter }: WorkerContext): Promise<void> {
  const { spares, clusters, stuck, backups } = await fleetStatus({ table });
  const open = clusters.filter(({ closed }) => !closed);
  meter('SparesReady', spares.ready);
  meter('SparesMissing', Math.max(0, spares.target - spares.ready));
  meter('StuckWork', stuck.length);
  meter('BackupsLate', backups.late.length);
  meter('BackupsFailed', backups.failed.length);
  meter('ClustersDown', clusters.filter(({ down }) => down).length);
  meter(
    'CapacityLeft',
    open.reduce((sum, { capacity, databases }) => sum + Math.max(0, capacity - databases), 0),
  );
}
