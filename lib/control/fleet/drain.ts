import { z } from 'zod';
import { TenancyError } from '../../model/errors.ts';
import { newEvent } from '../../model/events.ts';
import type { Drain } from '../../model/move.ts';
import { now } from '../../model/time.ts';
import { beginDrainWrite, readClusters } from '../../registry/clusters.ts';
import { commit, emit, record } from '../../registry/commit.ts';
import { readSettings } from '../../registry/settings.ts';
import type { ControlContext } from '../context.ts';
import { allowPauseInput } from '../tenants/move.ts';
import { parse } from '../validation.ts';
import { type ClusterDetails, clusterDetails, getCluster } from './clusters.ts';

export const drainInput = z.strictObject({ allowPause: allowPauseInput });

/** Asked again, it gives the tenants whose moves failed another try. */
export async function drainCluster(
  { table }: ControlContext,
  id: string,
  options: { allowPause?: boolean } = {},
): Promise<ClusterDetails> {
  const { allowPause = false } = parse(drainInput, options);
  const cluster = await getCluster(table, id);
  const clusters = await readClusters(table, await readSettings(table));
  if (!clusters.some((other) => other.id !== id && !other.closed))
    throw new TenancyError('state_conflict', `No other cluster is open to take the tenants of ${id}.`);

  const drain: Drain = { status: 'running', startedAt: now(), allowPause, blocked: [] };
  await commit(table, [
    beginDrainWrite(id, drain),
    ...(cluster.closed ? [] : [emit(newEvent('ClusterClosed', { cluster: id }))]),
    emit(newEvent('RefillRequested')),
    record('ClusterDrainRequested', undefined, { cluster: id }),
  ]);
  return clusterDetails({ ...cluster, closed: true, drain });
}
