import { BatchWriteCommand } from '@aws-sdk/lib-dynamodb';
import pMap from 'p-map';
import { createControl } from '../../lib/control/index.ts';
import { newTenantId } from '../../lib/model/ids.ts';
import { DAY_MS, fromNow } from '../../lib/model/time.ts';
import { commit } from '../../lib/registry/commit.ts';
import { addSpare, readSpares } from '../../lib/registry/spares.ts';
import { tenantWrites } from '../../lib/registry/tenants.ts';
import { createWorkerHandler } from '../../lib/worker/index.ts';
import { intercept, newFleet, times } from './support.ts';

/** Records only. Every other one is deleted, and so waits in the `due` index for its purge. */
async function addTenants({ table }, count: number) {
  const items = times(count, (i) => {
    const id = newTenantId();
    const waiting = i % 2 ? { status: 'deleted', dueAt: fromNow(DAY_MS) } : { status: 'active' };
    const tenant = {
      id,
      domains: [id.slice(2)],
      name: id,
      sandbox: false,
      revision: 1,
      pending: false,
      ...waiting,
    };
    return tenantWrites(tenant).map((write) => ({ PutRequest: { Item: write.action('').Put.Item } }));
  }).flat();
  const batches = times(Math.ceil(items.length / 25), (i) => items.slice(i * 25, i * 25 + 25));
  await pMap(
    batches,
    (batch) => table.client.send(new BatchWriteCommand({ RequestItems: { [table.name]: batch } })),
    { concurrency: 2 },
  );
}

/** Counts the items that DynamoDB says it read, a look-up of a missing item as one. */
async function metered(fleet) {
  let items = 0;
  const operations = new Set<string>();
  const env = await intercept(fleet.env, async ({ operation, forward }) => {
    const reply = await forward();
    operations.add(operation);
    items += reply.body.ScannedCount ?? Number(operation === 'GetItem');
    return reply;
  });
  const itemsRead = async (work: () => Promise<unknown>) => {
    items = 0;
    await work();
    return items;
  };
  return {
    control: createControl({ env }),
    worker: createWorkerHandler(env, fleet.telemetry),
    itemsRead,
    operations,
  };
}

test('a registration reads a few slots of a large stock, yet finds the only spare that suits it', async () => {
  const fleet = await newFleet({
    spares: 1,
    clusters: ({ cluster, addCluster }) => [cluster, addCluster('rare')],
  });
  const [spare] = await readSpares(fleet.table);
  const copy = (slot: number) => ({
    ...spare,
    slot,
    cluster: slot === 1 ? 'rare' : 'main',
    database: { ...spare.database, name: `d${slot}` },
  });
  await commit(
    fleet.table,
    times(99, (i) => addSpare(copy(i + 1))),
  );
  await fleet.configure({ spares: 100 });
  const { control, itemsRead } = await metered(fleet);

  expect(await control.register({ domain: 'a', cluster: 'rare' })).toMatchObject({ database: 'd1' });
  expect(await itemsRead(() => control.register({ domain: 'b' }))).toBeLessThanOrEqual(21);
});

test('status counts tenants by state and schema version', async () => {
  const fleet = await newFleet();
  for (const domain of ['a', 'b', 'c']) await fleet.register(domain);
  await fleet.release({ '010_tags.sql': 'create table tags (name text);' });
  await fleet.register('d');
  await fleet.control.suspend('a');
  await fleet.control.delete('b');
  await fleet.control.register({ domain: 'e' });

  expect(await fleet.control.status()).toMatchObject({
    tenants: { provisioning: 1, active: 2, suspended: 1, deleted: 1 },
    schemaVersion: '010_tags',
    schemaVersions: [
      { schemaVersion: '001_notes', tenants: 2 },
      { schemaVersion: '010_tags', tenants: 1 },
    ],
  });
});

// Last, because its many writes slow every later one in this file's DynamoDB Local database.
test('registration, a page, status and the sweep read as many items among 1,000 tenants as among 50', async () => {
  const fleet = await newFleet({ spares: 1, retentionDays: 0 });
  const { control, worker, itemsRead, operations } = await metered(fleet);
  async function measure(domain: string) {
    const read = {
      page: await itemsRead(() => control.list({ limit: 20 })),
      status: await itemsRead(() => control.status()),
      sweep: await itemsRead(() => fleet.deliver({ type: 'SweepRequested' }, worker)),
      registration: await itemsRead(() => control.register({ domain }, { idempotencyKey: domain })),
    };
    await fleet.control.delete(domain);
    await fleet.sweep();
    return read;
  }

  // The first sweep goes through all tenants once, for those that release 0.1 left out of the list of names.
  await fleet.sweep();
  await addTenants(fleet, 50);
  const small = await measure('first');
  await addTenants(fleet, 950);

  expect(await measure('second')).toEqual(small);
  expect(small).toMatchObject({ registration: 6, page: 21 });
  expect([...operations].sort()).toEqual(['GetItem', 'GetSecretValue', 'Query', 'TransactWriteItems']);
}, 120_000);
