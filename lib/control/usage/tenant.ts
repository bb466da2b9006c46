import { z } from 'zod';
import { DAY_MS, fromNow } from '../../model/time.ts';
import { hourOf, hoursOf, type HourUsage, type Usage, USAGE_DAYS, usageOf } from '../../model/usage.ts';
import { getTenant } from '../../registry/tenants.ts';
import { readHours, readSample } from '../../registry/usage.ts';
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
  const { id, cluster } = await getTenant(table, domainOrId);
  const since = hourOf(fromNow(-days * DAY_MS));
  // The sample comes first, so that an hour that ends between the two reads is in one of them.
  const sample = cluster === undefined ? undefined : await readSample(table, cluster);
  const hours = await readHours(table, id, since);

  const reading = sample?.readings.find(({ tenantId }) => tenantId === id);
  if (!sample || !reading) return { hours };
  const open = hoursOf([{ ...sample, readings: [reading] }], hourOf(sample.at)).get(id)!;
  const isNew = open.hour >= since && open.hour > (hours.at(-1)?.hour ?? '');
  return { latest: usageOf(sample, reading), hours: isNew ? [...hours, open] : hours };
}
