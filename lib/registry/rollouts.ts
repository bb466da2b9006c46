import type { Repair, RepairedFile } from '../model/repair.ts';
import { DAY_MS } from '../model/time.ts';
import { collect } from './collect.ts';
import { hasRevision, isNew, keptFor, put, type Write } from './commit.ts';
import { about, INDEXES, keys, ROLLOUT_LIST } from './layout.ts';
import type { Query, Table } from './table.ts';

// A rollout migrates the fleet in waves. A wave is split into batches, which run side by side, and a batch is a
// list of jobs, one for each database. The stored names of batches and counts are `lane` and `tally`.

/** How many databases have been dealt with. */
export interface Counts {
  done: number;
  failed: number;
  /** Those of `failed` that could not be reached, which says nothing about the migrations. */
  unreached: number;
}

export interface RolloutRecord {
  id: string;
  revision: number;
  status: 'running' | 'succeeded' | 'failed';
  /**
   * In this order. `survey` counts the databases. `stragglers` migrates the tenants that `tenants` missed because
   * the index listed them late.
   */
  phase: 'queued' | 'survey' | 'spares' | 'tenants' | 'stragglers';
  dryRun: boolean;
  /** What it does in place of migrating. `dryRun` is then true. */
  task?: Task;
  maxFailures: number;
  /** Also check the databases that are recorded as current. */
  recheck: boolean;
  /** The digest to roll out. A deployment names it; otherwise it is that of the worker's files. */
  release?: string;
  schemaVersion?: string;
  /** It only looks for the databases at a deployment's new addresses, and reads no files. */
  checksAddresses?: boolean;
  /** It puts back what a deployment changed, so it does all that it can rather than refuse to start. */
  rollback?: boolean;
  total?: number;
  /** The number of the current wave. Stored batches with another number are out of date. */
  wave: number;
  waveSize: number;
  /** The last tenant given to a wave. */
  after?: string;
  /** The counts of the finished waves. The current wave's are in its batches. */
  tally: Counts;
  /** The clusters that could not be reached and are not tried again, each with its error. */
  down: Record<string, string>;
  /** The servers that it skips for the rest of this pass over the fleet. Another pass follows for their sake. */
  away?: string[];
  /** When each server that has not answered since was first found to be away. */
  outages?: Record<string, string>;
  /** Why it stopped early. */
  error?: string;
  /** A later rollout that took over: one of the same release, or the one that a check of addresses cleared. */
  continuedBy?: string;
  createdAt: string;
  updatedAt: string;
}

export type Task = RepairTask | DriftTask;

export interface RepairTask extends Omit<Repair, 'files'> {
  kind: 'repair';
  /** Without it, every tenant. */
  tenantId?: string;
  /** The worker fills in the checksums when the preview begins. */
  files: (Partial<RepairedFile> & { name: string })[];
  /** The files that the registry has yet to accept for databases that are made later. */
  acceptedForNew?: string[];
  /** The preview that this carries out. Without it, this is a preview. */
  previewId?: string;
}

export interface DriftTask {
  kind: 'drift';
  /** Without it, every tenant and spare. */
  tenantId?: string;
  ignore: string[];
}

/** One database to migrate: a tenant's or a spare. */
export type Job = { tenantId: string } | { slot: number; database: string };

export const nameOfJob = (job: Job) => ('tenantId' in job ? job.tenantId : job.database);

/** Databases that are migrated one after another. A cluster has at most `rolloutConcurrency` batches in a wave. */
export interface Batch extends Counts {
  rolloutId: string;
  wave: number;
  /** Its number within the wave. */
  lane: number;
  /** The jobs that are left. The transaction that finishes the first also requests the next. */
  jobs: Job[];
  down: Record<string, string>;
  /** The servers that it found to be away. Their jobs are dropped uncounted, and left to the next pass. */
  away?: string[];
  /** The clusters where it migrated a database. */
  reached?: string[];
  updatedAt: string;
}

/** Names the one rollout that may change databases. */
export interface CurrentRollout {
  revision: number;
  id: string;
  /** A checksum of the settings that this rollout writes into databases. */
  settings: string;
  /** The release and settings of the last rollout that succeeded. */
  settled?: { release?: string; settings: string };
}

/** What a rollout reports about one database: a failure, a dry run's plan, drift, a repair or warnings. */
export interface Result {
  /** Starts with `failure#`, `plan#`, `repair#`, `schema-drift#` or `warning#`, so that failures are listed first. */
  name: string;
  entry: object;
}

const KEPT_MS = 90 * DAY_MS;
const RUNNING = 'rollouts';
const CURRENT = keys.control('rollout');

export const readRollout = (table: Table, id: string) => table.get<RolloutRecord>(keys.rollout(id));

/** Its key in the `list` index. */
export const rolloutListKey = ({ id, createdAt }: Pick<RolloutRecord, 'id' | 'createdAt'>) => ({
  ...keys.rollout(id),
  [INDEXES.list.pk]: ROLLOUT_LIST,
  [INDEXES.list.sk]: createdAt,
});

/** Fails unless the stored record is the revision before this one. */
export function rolloutWrite(rollout: RolloutRecord): Write {
  const due = rollout.status === 'running' && {
    [INDEXES.due.pk]: RUNNING,
    [INDEXES.due.sk]: rollout.createdAt,
  };
  return put(
    keys.rollout(rollout.id),
    { ...rollout, ...due, ...rolloutListKey(rollout), ...keptFor(KEPT_MS) },
    follows(rollout),
  );
}

/** It reads an index, which lags, so reread each rollout before acting on it. */
export const runningRollouts = (table: Table) =>
  table.all<RolloutRecord>({
    IndexName: INDEXES.due.name,
    KeyConditionExpression: `${INDEXES.due.pk} = :running`,
    ExpressionAttributeValues: { ':running': RUNNING },
  });

export const readCurrentRollout = (table: Table) => table.get<CurrentRollout>(CURRENT);

export const currentRolloutWrite = (current: CurrentRollout) => put(CURRENT, current, follows(current));

export const readBatch = (table: Table, id: string, number: number) => table.get<Batch>(batchKey(id, number));

/** The batches of the rollout's current wave. */
export async function readBatches(table: Table, { id, wave }: RolloutRecord): Promise<Batch[]> {
  const batches = await collect(table.all<Batch>(parts(id, 'lane#')));
  return batches.filter((batch) => batch.wave === wave);
}

/** With a `guard`, it throws `otherwise()` if the stored batch has moved on from `before`. */
export function batchWrite(batch: Batch, guard?: { before: Batch; otherwise: () => Error }): Write {
  const condition = guard && {
    text: 'wave = :wave AND size(jobs) = :left',
    values: { ':wave': guard.before.wave, ':left': guard.before.jobs.length },
    otherwise: guard.otherwise,
  };
  return put(batchKey(batch.rolloutId, batch.lane), { ...batch, ...keptFor(KEPT_MS) }, condition);
}

/** Notes that a job was counted, so that a later pass of the rollout leaves it out. */
export const countedWrite = (id: string, job: Job) =>
  put(keys.rollout(id, `counted#${nameOfJob(job)}`), { name: nameOfJob(job), ...keptFor(KEPT_MS) });

export async function readCounted(table: Table, id: string): Promise<Set<string>> {
  const counted = await collect(table.all<{ name: string }>(parts(id, 'counted#')));
  return new Set(counted.map(({ name }) => name));
}

export const resultKey = (id: string, name: string) => keys.rollout(id, `result#${name}`);

export function resultWrite(id: string, result: Result): Write {
  const key = resultKey(id, result.name);
  const { tenantId } = result.entry as { tenantId?: string };
  return put(key, { ...result, ...about(tenantId, key), ...keptFor(KEPT_MS) });
}

export const resultsOf = (id: string, kind = '') => parts(id, `result#${kind}`);

const batchKey = (id: string, number: number) => keys.rollout(id, `lane#${number}`);

const follows = ({ revision }: { revision: number }) => (revision === 1 ? isNew : hasRevision(revision - 1));

const parts = (id: string, prefix: string): Query => ({
  KeyConditionExpression: 'pk = :pk AND begins_with(sk, :prefix)',
  ExpressionAttributeValues: { ':pk': keys.rollout(id).pk, ':prefix': prefix },
});
