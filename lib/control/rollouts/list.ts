import { ROLLOUT_LIST } from '../../registry/layout.ts';
import { readBatches, rolloutListKey, type RolloutRecord } from '../../registry/rollouts.ts';
import { inList } from '../../registry/table.ts';
import type { ControlContext } from '../context.ts';
import { type Page, pageInput, type PageRequest, readPage } from '../paging.ts';
import { parse } from '../validation.ts';
import { progressOf, type RolloutProgress } from './progress.ts';

export async function listRollouts(
  { table }: ControlContext,
  page: PageRequest = {},
): Promise<Page<RolloutProgress>> {
  const found = await readPage<RolloutRecord>(
    table,
    {
      query: { ...inList(ROLLOUT_LIST), ScanIndexForward: false },
      nameOf: ({ id, createdAt }) => `${id} ${createdAt}`,
      keyOf(name) {
        const [, id, createdAt] = /^(r_\w{20}) (\S{24})$/.exec(name) ?? [];
        return id && createdAt ? rolloutListKey({ id, createdAt }) : undefined;
      },
    },
    parse(pageInput, page),
  );
  const own = found.items.filter(({ continuedBy }) => !continuedBy);
  const items = own.map(async (rollout) => progressOf(rollout, await readBatches(table, rollout)));
  return { ...found, items: await Promise.all(items) };
}
