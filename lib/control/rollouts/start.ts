import { z } from 'zod';
import { newEvent } from '../../model/events.ts';
import { randomId } from '../../model/ids.ts';
import { now } from '../../model/time.ts';
import { commit, emit, record, type Write } from '../../registry/commit.ts';
import { type RolloutRecord, rolloutWrite } from '../../registry/rollouts.ts';
import { readSettings } from '../../registry/settings.ts';
import type { Table } from '../../registry/table.ts';
import type { ControlContext } from '../context.ts';
import { parse } from '../validation.ts';
import type { Rollout } from './get.ts';
import { progressOf } from './progress.ts';

export interface RolloutOptions {
  /** Report what would run where, and change nothing. */
  dryRun?: boolean;
  /** The rollout stops once a migration has failed in more databases than this. 3 by default. */
  maxFailures?: number;
  /** Also look into databases that the registry records as current, such as one restored from a backup. */
  recheck?: boolean;
}

export const rolloutInput = z.strictObject({
  dryRun: z.boolean().default(false).describe('Report what would run where, and change nothing.'),
  maxFailures: z
    .int()
    .min(0)
    .default(3)
    .describe('Stop once a migration has failed in more databases than this.'),
  recheck: z.boolean().default(false).describe('Also look into databases that are recorded as current.'),
});

export const startRollout = async (
  { table }: ControlContext,
  options: RolloutOptions = {},
): Promise<Rollout> => storeRollout(table, newRollout(options));

export async function storeRollout(table: Table, rollout: RolloutRecord): Promise<Rollout> {
  // Throws until the first deployment has stored its settings, without which the worker does nothing.
  await readSettings(table);
  await commit(table, startWrites(rollout));
  return { ...progressOf(rollout, []), failures: [], planned: [], warnings: [], repairs: [], drifted: [] };
}

export function newRollout(options: RolloutOptions): RolloutRecord {
  const createdAt = now();
  return {
    ...parse(rolloutInput, options),
    id: randomId('r'),
    revision: 1,
    status: 'running',
    phase: 'queued',
    wave: 0,
    waveSize: 0,
    tally: { done: 0, failed: 0, unreached: 0 },
    down: {},
    createdAt,
    updatedAt: createdAt,
  };
}

export function startWrites(rollout: RolloutRecord): Write[] {
  const { id: rolloutId, dryRun, task } = rollout;
  const changes = !progressOf(rollout, []).dryRun;
  const tenant = task?.tenantId === undefined ? undefined : { id: task.tenantId };
  return [
    rolloutWrite(rollout),
    emit(newEvent('RolloutStarted', { rolloutId, dryRun })),
    ...(changes ? [record(task ? 'RepairStarted' : 'RolloutStarted', tenant, { rolloutId })] : []),
  ];
}
