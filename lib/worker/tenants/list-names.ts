import pMap from 'p-map';
import { codeOf } from '../../model/errors.ts';
import type { TenantRecord } from '../../model/tenant.ts';
import { commit, put } from '../../registry/commit.ts';
import { keys, TENANT_LIST } from '../../registry/layout.ts';
import { inList } from '../../registry/table.ts';
import { changeTenant, tenantListKey } from '../../registry/tenants.ts';
import type { WorkerContext } from '../context.ts';

const PROGRESS = keys.control('names');
const AT_ONCE = 4;

/** Release 0.1 kept no list of names. Any change of a tenant lists it, so this gives each one an empty change, once. */
export async function listOldNames({ table, deadline }: WorkerContext): Promise<void> {
  let { after, done } = (await table.get<{ after?: string; done: boolean }>(PROGRESS)) ?? {};
  const list = (id: string) =>
    changeTenant(table, id, ({ listing }) => (listing ? undefined : { set: {} })).catch((error) => {
      if (codeOf(error) !== 'tenant_unknown') throw error;
    });

  while (!done && Date.now() < deadline) {
    const start = after === undefined ? undefined : tenantListKey(after);
    const { items, next } = await table.page<TenantRecord>({
      ...inList(TENANT_LIST),
      ExclusiveStartKey: start,
      Limit: 200,
    });
    await pMap(items, async ({ id, listing }) => listing ?? list(id), { concurrency: AT_ONCE });
    [after, done] = [items.at(-1)?.id ?? after, !next];
    await commit(table, [put(PROGRESS, { after, done })]);
  }
}
