import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';
import { createControl } from '../lib/control/index.ts';
import { createTenancy } from '../lib/index.ts';
import { close, listen, LOOPBACK } from '../lib/local/net.ts';
import { newTenantId } from '../lib/model/ids.ts';
import type { TenantRecord } from '../lib/model/tenant.ts';
import { getTenant, tenantWrites } from '../lib/registry/tenants.ts';
import { report } from './support/figures.ts';
import { store } from './support/made-up-fleet.ts';
import { type Fleet, type Rig, withRig, workerOf } from './support/rig.ts';

const SIZES = [1000, 10_000, 100_000];

export const registry = () =>
  withRig(async (rig) => {
    const fleet = await rig.newFleet('select 1', 5);
    const model = await getTenant(fleet.table, (await fleet.control.register({ domain: 'first' })).id);
    const { env, itemsRead } = await metered(rig, fleet);
    const [control, tenancy, work] = [createControl({ env }), createTenancy({ env }), workerOf(env)];
    rig.teardown.add(() => (control.close(), tenancy.close()));
    const request = () => tenancy.run('first', () => tenancy.pool.query('select 1'));

    async function listAll(size: number) {
      let [listed, cursor]: [number, string?] = [0];
      do {
        const page = await control.list({ limit: 1000, cursor });
        [listed, cursor] = [listed + page.items.length, page.cursor];
      } while (cursor);
      if (listed !== size) throw new Error(`${listed} of ${size} tenants were listed.`);
    }

    const jobs: Record<string, (size: number) => Promise<unknown>> = {
      'First request for a tenant': () => tenancy.close().then(request),
      'Later request': request,
      async Registration(size) {
        const { id } = await control.register({ domain: `last-of-${size}` });
        // Not counted. Until the worker has marked the database, a sweep would audit every tenant.
        await fleet.work('TenantRegistered', { tenantId: id });
      },
      'A page of 100': () => control.list(),
      'Listing them all': listAll,
      Status: () => control.status(),
      Sweep: () => work('SweepRequested'),
    };
    const rows = Object.keys(jobs).map((job): (string | number)[] => [job]);
    // The first sweep, and one each hour, reads every tenant.
    await work('SweepRequested');
    let tenants = 1;
    for (const size of SIZES) {
      // The registration that is measured adds the last one.
      await addRecords(fleet, model, size - 1 - tenants);
      tenants = size;
      await fleet.work('RefillRequested');
      for (const [row, job] of Object.values(jobs).entries())
        rows[row]?.push(await itemsRead(() => job(size)));
    }
    report('Registry items read', ['Work', ...SIZES.map((size) => `${size} tenants`)], rows);
  });

/** Full-size records, written in bulk. They have no databases, so they are stored as adopted, which the audit skips. */
function addRecords({ table }: Fleet, model: TenantRecord, count: number): Promise<void> {
  const writes = Array.from({ length: count }, newTenantId).flatMap((id) =>
    tenantWrites({ ...model, id, domains: [id.slice(2)], cluster: undefined, adopted: true }),
  );
  return store(table, writes);
}

/** A relay to DynamoDB Local that adds up what its answers say was read. */
async function metered({ teardown }: Rig, { env }: Fleet) {
  let items = 0;
  const server = createServer((request, response) => {
    const names = ['authorization', 'content-type', 'x-amz-target'];
    const headers = Object.fromEntries(names.map((name) => [name, String(request.headers[name])]));
    void text(request).then(async (body) => {
      const answer = await fetch(env.AWS_ENDPOINT_URL_DYNAMODB, { method: 'POST', headers, body });
      const output = (await answer.json()) as { ScannedCount?: number };
      items += output.ScannedCount ?? Number(headers['x-amz-target']?.endsWith('.GetItem'));
      response.writeHead(answer.status, { 'content-type': 'application/json' }).end(JSON.stringify(output));
    });
  });
  const port = await listen(server, 0);
  teardown.add(() => close(server));
  return {
    env: { ...env, AWS_ENDPOINT_URL_DYNAMODB: `http://${LOOPBACK}:${port}` },
    itemsRead: async (work: () => Promise<unknown>) => {
      items = 0;
      await work();
      return items;
    },
  };
}
