import { z } from 'zod';
import type { TenantRecord } from '../../model/tenant.ts';
import { DAY_MS, fromNow, MINUTE_MS } from '../../model/time.ts';
import { hourOf, hoursOf, type HourUsage, latestOfEach, type Usage, USAGE_DAYS } from '../../model/usage.ts';
import { readSettings } from '../../registry/settings.ts';
import type { Table } from '../../registry/table.ts';
import { getTenant } from '../../registry/tenants.ts';
import { readHours, readSamples } from '../../registry/usage.ts';
import type { ControlContext } from '../context.ts';
import { parse } from '../validation.ts';

export interface UsageOverTime {
  /** Absent until the worker has measured it, and for an adopted database. */
  latest?: Usage;
  /** Oldest first, and the last is unfinished. An hour in which it was not measured is left out. */
  hours: HourUsage[];
}

export const tenantUsageInput = z.strictObject({ days: z.int().min(1).max(USAGE_DAYS).default(1) });

export async function tenantUsage(
  { table }: ControlContext,
  domainOrId: string,
  options: { days?: number } = {},
): Promise<UsageOverTime> {
  const { days } = parse(tenantUsageInput, options);
  const tenant = await getTenant(table, domainOrId);
  const { id } = tenant;
  const since = hourOf(fromNow(-days * DAY_MS));
  // The samples come first, so that an hour that ends between the two reads is in one of them.
  const samples = (await readSamples(table, await clustersOf(table, tenant)))
    .map((sample) => ({ ...sample, readings: sample.readings.filter(({ tenantId }) => tenantId === id) }))
    .filter(({ readings }) => readings.length > 0);
  const hours = await readHours(table, id, since);

  const latest = latestOfEach(samples).get(id);
  const last = samples
    .map(({ at }) => at)
    .sort()
    .at(-1);
  const open = last === undefined ? undefined : hoursOf(samples, hourOf(last)).get(id);
  const isNew = open && open.hour >= since && open.hour > (hours.at(-1)?.hour ?? '');
  return { ...(latest && { latest }), hours: isNew ? [...hours, open] : hours };
}

/** After a move, the start of the hour is in the sample of the cluster that it left, which its record does not name. */
async function clustersOf(
  table: Table,
  { cluster, transfer, lastTransfer }: TenantRecord,
): Promise<{ id: string }[]> {
  const hasJustMoved = lastTransfer?.kind === 'move' && lastTransfer.finishedAt > fromNow(-65 * MINUTE_MS);
  if (hasJustMoved || transfer?.kind === 'move') return (await readSettings(table)).clusters;
  return cluster === undefined ? [] : [{ id: cluster }];
}
