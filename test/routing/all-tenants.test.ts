import { setTimeout as sleep } from 'node:timers/promises';
import { useTenants, withCode } from '../support/routing.ts';

const world = useTenants();
let tenants;

beforeAll(async () => void (tenants = await world.addMany(4)));

describe('forEachTenant', () => {
  test('it runs as each active tenant, carries on past failures and reports them', async () => {
    const [broken, suspended, ...healthy] = tenants;
    await suspended.change({ status: 'suspended' });
    const tenancy = world.tenancy();
    const seen = {};
    const result = await tenancy.forEachTenant(async ({ id }) => {
      if (id === broken.id) await tenancy.one('select 1/0');
      seen[id] = await tenancy.where();
    });
    await suspended.change({ status: 'active' });

    expect(seen).toEqual(Object.fromEntries(healthy.map(({ id, db }) => [id, db])));
    expect(result).toEqual({
      succeeded: 2,
      failed: [
        {
          tenant: {
            id: broken.id,
            domains: [broken.domain],
            name: broken.domain,
            sandbox: false,
            metadata: {},
          },
          error: expect.objectContaining({ code: '22012' }),
        },
      ],
    });
  });

  test('it pages through the registry, never above its concurrency', async () => {
    for (let n = 0; n < 210; n++) await world.register([`n${n}.page`], tenants[0].database);
    const ids = new Set();
    let [running, most] = [0, 0];
    const result = await world.tenancy().forEachTenant(
      async ({ id }) => {
        ids.add(id);
        most = Math.max(most, ++running);
        await sleep(ids.size <= 3 ? 500 : 1);
        running--;
      },
      { concurrency: 3 },
    );
    expect([result.succeeded, ids.size, most]).toEqual([214, 214, 3]);
  });

  test('a listing that fails is an error, not a short success', async () => {
    const registry = await world.proxy('AWS_ENDPOINT_URL_DYNAMODB');
    registry.mode = 'throttle';
    const work = world.tenancy({ env: registry.env }).forEachTenant(() => {});
    await expect(work).rejects.toMatchObject(withCode('tenant_unavailable', /could not be listed/));
  });
});

describe('perTenant', () => {
  test('it keeps one object for each tenant, and disposes of none that is in use', async () => {
    const [a, b, c] = tenants;
    const tenancy = world.tenancy();
    const disposed = [];
    const get = tenancy.perTenant(
      ({ id }) => ({ id }),
      ({ id }) => disposed.push(id),
      { max: 1 },
    );

    await tenancy.run(a.id, async () => {
      expect(get()).toBe(await tenancy.run(a.domain, get));
      expect(await tenancy.run(b.id, get)).toEqual({ id: b.id });
      await tenancy.run(c.id, get);
      expect(disposed).toEqual([b.id]);
    });
    await tenancy.close();
    expect(disposed).toEqual([b.id, a.id, c.id]);
    expect(get).toThrow('No tenant is current');
  });

  test('an object that could not be made is made again', async () => {
    const tenancy = world.tenancy();
    let attempts = 0;
    const get = tenancy.perTenant(async () =>
      ++attempts === 1 ? Promise.reject(new Error('no')) : attempts,
    );
    await expect(tenancy.run(tenants[0].id, get)).rejects.toThrow('no');
    expect([await tenancy.run(tenants[0].id, get), await tenancy.run(tenants[0].id, get)]).toEqual([2, 2]);
  });

  test('its settings hold no password, and are refused where they would lead to the wrong place', async () => {
    const [tenant] = tenants;
    const tenancy = world.tenancy();
    const get = tenancy.perTenant((_, settings) => settings());
    await tenancy.run(tenant.id, async () => {
      expect(JSON.stringify(await get())).not.toContain(tenant.password);
      expect(await (await get()).password()).toBe(tenant.password);
      await expect(tenancy.withSource('replica', get)).rejects.toThrow('cannot follow withSource');
    });
  });
});
