import { createControl } from '../../lib/control/index.ts';
import { DOMAIN_HOLD_MS } from '../../lib/model/route.ts';
import { backupKeys, backupWrite, newBackup } from '../../lib/registry/backups.ts';
import { Bucket } from '../../lib/registry/bucket.ts';
import { commit } from '../../lib/registry/commit.ts';
import { addForgotten } from '../../lib/registry/forgotten.ts';
import { recountDatabaseWrite } from '../../lib/registry/clusters.ts';
import { getTenant } from '../../lib/registry/tenants.ts';
import { createWorkerHandler } from '../../lib/worker/index.ts';
import { intercept, newFleet, remainsOf, typesOf } from '../control/support.ts';
import { eventually, query } from '../support/servers.ts';
import { mortalWorker } from './mortal.ts';
import { errorsOf, exists, itemsOf, notesOf, putBack, spareNames, wait, write } from './restore/support.ts';
import { fleetOf, TITLE, TWINS, UNIQUE } from './rollouts/support.ts';

const UNKNOWN = { code: 'tenant_unknown' };

/** The keys of the registry's items that hold this text anywhere. */
const holding = async (fleet, text) =>
  (await itemsOf(fleet))
    .filter((item) => JSON.stringify(item).toLowerCase().includes(text.toLowerCase()))
    .map(({ pk }) => pk);

const kindsOf = (keys) => [...new Set(keys.map((key) => key.split('#')[0]))].sort();

async function deleted(fleet, domain) {
  const tenant = await fleet.register(domain);
  await fleet.control.delete(domain);
  await fleet.settle();
  return tenant;
}

async function expectGone({ control, servers, s3, items }, { id, database }) {
  expect([await s3.keys(id), await items(`backup#${id}`)]).toEqual([[], []]);
  await expect(control.get(id)).rejects.toMatchObject(UNKNOWN);
  expect(await remainsOf(servers.adminUrl, database)).toEqual([]);
}

/** A record and an object, without the seconds that a dump takes. */
async function plantBackup({ table, env }, { id: tenantId }) {
  const backup = { ...newBackup({ tenantId, origin: 'requested' }), status: 'ready' };
  await commit(table, [backupWrite(backup)]);
  const bucket = new Bucket(env);
  await bucket.write(backupKeys(tenantId, backup.id).data, 'rows').finally(() => bucket.close());
}

describe('a purge', () => {
  test('leaves no name or domain in the registry, and frees the domains only when no cache can hold them', async () => {
    const fleet = await fleetOf(0, { spares: 1 });
    const { control } = fleet;
    const acme = await control.register({ domain: 'acme.com', name: 'acme Ltd' }, { idempotencyKey: 'a' });
    await control.register({ domain: 'globex.com' }, { idempotencyKey: 'b' });
    await control.addDomain(acme.id, 'old.acme.com');
    await control.removeDomain(acme.id, 'old.acme.com');
    await fleet.settle();
    await fleet.sql(acme.id, TWINS);
    expect(await fleet.roll(UNIQUE)).toMatchObject({ failures: [{ domain: 'acme.com' }] });

    await expect(control.purge('acme.com')).rejects.toMatchObject({ code: 'state_conflict' });
    await control.delete('acme.com');
    await fleet.settle();
    const others = await holding(fleet, 'globex');
    expect(kindsOf(await holding(fleet, 'acme'))).toEqual([
      'domain',
      'event',
      'history',
      'idempotency',
      'name',
      'rollout',
      'tenant',
    ]);

    await control.purge('acme.com');
    await expect(control.restore('acme.com')).rejects.toMatchObject({ code: 'state_conflict' });
    await fleet.settle();
    await expectGone(fleet, acme);
    expect(fleet.events.at(-1)).toMatchObject({ type: 'TenantPurged', detail: { domains: ['acme.com'] } });
    expect(await holding(fleet, 'acme Ltd')).toEqual([]);
    expect(kindsOf(await holding(fleet, 'acme'))).toEqual(['domain', 'event']);

    wait(DOMAIN_HOLD_MS - 60_000);
    await fleet.sweep();
    for (const domain of ['acme.com', 'old.acme.com'])
      await expect(control.register({ domain })).rejects.toMatchObject({ code: 'domain_taken' });

    // Taken by another tenant before the sweep has removed the hold.
    wait(61_000);
    await control.addDomain('globex.com', 'old.acme.com');
    await fleet.sweep();
    expect(await holding(fleet, '"acme')).toEqual([]);
    expect(await holding(fleet, 'domain#acme.com')).toEqual([]);
    expect((await control.get('old.acme.com')).domains[0]).toBe('globex.com');
    expect(await holding(fleet, 'globex')).toEqual(expect.arrayContaining(others));
    expect(kindsOf(await holding(fleet, acme.id))).toEqual(['event', 'history', 'rollout']);
    expect(typesOf(fleet, acme.id).filter((type) => type === 'TenantRegistered')).toHaveLength(1);
  });

  test('takes the mark off a role that cannot be dropped, and drops only its own forgotten database', async () => {
    const fleet = await newFleet();
    const { control, servers, table } = fleet;
    const [earlier, globex] = [await fleet.register('earlier'), await fleet.register('globex')];
    const acme = await deleted(fleet, 'acme');
    await query(servers.superuserUrl, `grant select on notes to ${acme.database}_owner`, [], globex.database);
    const listed = ({ database }, id) => [
      addForgotten({ cluster: 'main', database, foundAt: acme.createdAt, tenant: { ...acme, id } }),
      recountDatabaseWrite('main'),
    ];
    await commit(table, listed(earlier, acme.id));
    await commit(table, listed(globex, globex.id));

    await control.purge('acme');
    await fleet.settle();

    expect(await remainsOf(servers.adminUrl, acme.database)).toEqual([`${acme.database}_owner`]);
    const mark = "select shobj_description($1::regrole, 'pg_authid') as mark";
    expect(await query(servers.adminUrl, mark, [`${acme.database}_owner`])).toEqual([{ mark: null }]);
    expect(await remainsOf(servers.adminUrl, earlier.database)).toEqual([]);
    expect((await control.status()).forgotten).toMatchObject([{ database: globex.database }]);
    expect(await notesOf(fleet, 'globex')).toEqual([]);
  });

  test('takes the database that a restore replaced, and the one that another was loading', async () => {
    const fleet = await newFleet();
    const { control, servers } = fleet;
    const { id, database: replaced } = await fleet.register('acme');
    const backup = await control.createBackup(id);
    await fleet.settle();
    // No worker gets to the backup of the replaced database, so that database is kept.
    await control.restoreBackup(id, backup.id);
    await fleet.deliver((await fleet.takeEvents())[0]);
    await fleet.takeEvents();
    await control.restoreBackup(id, backup.id);
    await (
      await mortalWorker(fleet)
    )((await fleet.takeEvents())[0], 12);
    const { database, transfer } = await getTenant(fleet.table, id);
    const names = [replaced, database.name, transfer.database];
    for (const name of names) expect(await exists(fleet, name)).toBe(true);

    await control.delete(id);
    await control.purge(id);
    await fleet.deliver({ type: 'TenantPurgeRequested', detail: { tenantId: id } });

    await expectGone(fleet, { id, database: replaced });
    for (const name of names) expect(await remainsOf(servers.adminUrl, name)).toEqual([]);
    await fleet.sweep();
    expect(await control.status()).toMatchObject({ clusters: [{ databases: 0 }], stuck: [], forgotten: [] });
  });

  test('drops the database while the bucket fails, and is not over until the backups have gone', async () => {
    const fleet = await newFleet();
    const tenant = await deleted(fleet, 'acme');
    await plantBackup(fleet, tenant);
    await fleet.control.purge('acme');
    const worker = createWorkerHandler({ ...fleet.env, TENANTDB_BUCKET: 'missing' }, fleet.telemetry);
    await fleet.deliver((await fleet.takeEvents())[0], worker);
    expect(await remainsOf(fleet.servers.adminUrl, tenant.database)).toEqual([]);
    expect((await fleet.control.status()).stuck).toMatchObject([{ domain: 'acme' }]);

    await fleet.sweep();
    await expectGone(fleet, tenant);
  });

  test('that is asked of a restored registry is put off if the deletion had been undone', async () => {
    const fleet = await newFleet();
    await deleted(fleet, 'acme');
    const items = await itemsOf(fleet);
    await fleet.control.restore('acme');
    await fleet.settle();
    await write(fleet, 'acme');
    await putBack(fleet, items);
    await fleet.takeEvents();

    await fleet.control.purge('acme');
    await fleet.settle();
    await fleet.control.restore('acme');
    await fleet.settle();
    expect(await notesOf(fleet, 'acme')).toEqual(['acme']);
  });

  test('is finished by the sweep, whichever step the worker is killed at', async () => {
    const fleet = await newFleet();
    const kill = await mortalWorker(fleet);
    const tenants = [];
    for (let died = true, steps = 0; died; steps++) {
      const { id } = await fleet.register(`acme-${steps}`);
      await plantBackup(fleet, { id });
      await fleet.control.delete(id);
      tenants.push(await fleet.control.purge(id));
      died = await kill({ type: 'TenantPurgeRequested', detail: { tenantId: id } }, steps);
      await fleet.takeEvents();
    }
    expect(tenants.length).toBeGreaterThan(8);

    await eventually(async () => {
      await fleet.sweep();
      for (const tenant of tenants) await expectGone(fleet, tenant);
    }, 120_000);
    for (const { id } of tenants)
      expect(typesOf(fleet, id).filter((type) => type === 'TenantPurged')).toHaveLength(1);
    wait(DOMAIN_HOLD_MS + 1000);
    await fleet.sweep();
    expect(await holding(fleet, 'acme')).toEqual([]);
    expect(await fleet.control.status()).toMatchObject({ clusters: [{ databases: 0 }], stuck: [] });
  }, 180_000);

  test('and an undoing of the deletion: the first to be stored wins whole, and the other is refused', async () => {
    const fleet = await newFleet();
    const { id, database } = await deleted(fleet, 'acme');
    /** Runs `late`, and `first` between its read and its write. */
    async function race(late, first) {
      let overtaking;
      const env = await intercept(fleet.env, async ({ operation, forward }) => {
        if (operation === 'TransactWriteItems') await (overtaking ??= fleet.control[first](id));
        return forward();
      });
      await expect(createControl({ env })[late](id)).rejects.toMatchObject({ code: 'state_conflict' });
      await fleet.settle();
    }

    await race('purge', 'restore');
    expect(await notesOf(fleet, id)).toEqual([]);
    await fleet.control.delete(id);
    await race('restore', 'purge');
    await expectGone(fleet, { id, database });
  });

  test.each([
    ['a rollout', (fleet) => (fleet.write(TITLE), fleet.control.startRollout())],
    ['a rotation of the keyring', (fleet) => fleet.control.rotateKeyring()],
  ])('that overtakes %s neither fails it nor is undone by it', async (_, start) => {
    const fleet = await fleetOf(2);
    const [tenant, other] = fleet.tenants;
    // Its own rotation is still waiting too.
    await fleet.control.rotate(tenant.id);
    await fleet.control.delete(tenant.id);
    await fleet.settle();

    // The purge runs to its end just before the other work stores its change to this tenant.
    let purged;
    const env = await intercept(fleet.env, async ({ input, forward }) => {
      if (!purged && input.TransactItems?.some(({ Put }) => Put?.Item.pk.S === `tenant#${tenant.id}`)) {
        purged = await fleet.control.purge(tenant.id);
        await fleet.deliver({ type: 'TenantPurgeRequested', detail: { tenantId: tenant.id } });
      }
      return forward();
    });
    const worker = createWorkerHandler(env, fleet.telemetry);
    await start(fleet);
    for (let events; (events = await fleet.takeEvents()).length > 0;)
      for (const event of events) await fleet.deliver(event, worker);
    await fleet.sweep();

    expect(purged).toBeDefined();
    await expectGone(fleet, tenant);
    expect(await notesOf(fleet, other.id)).toEqual([]);
    expect(await fleet.control.status()).toMatchObject({
      rollout: { status: 'succeeded' },
      keyring: { pending: false },
      stuck: [],
    });
    expect(errorsOf(fleet)).toEqual([]);
  });
});

describe('a database that was dropped by hand', () => {
  const drop = ({ servers }, name) => query(servers.superuserUrl, `drop database ${name} with (force)`);

  test('fails no deployment, is reported, and its tenant can be deleted and purged', async () => {
    const fleet = await fleetOf(3, { spares: 1 });
    const { control, servers } = fleet;
    const [first, kept, last] = fleet.tenants;
    const [spare] = await spareNames(fleet);
    for (const name of [first.database, last.database, spare]) await drop(fleet, name);
    await query(servers.superuserUrl, `drop role ${last.database}_app, ${last.database}_owner`);

    expect(await fleet.roll(TITLE)).toMatchObject({
      status: 'succeeded',
      warnings: [first, last].map(({ id }) => ({
        tenantId: id,
        messages: [expect.stringContaining('Restore a backup')],
      })),
    });
    await fleet.sweep();
    expect((await control.status()).stuck.map(({ id }) => id).sort()).toEqual([first.id, last.id]);
    fleet.write({ '003_done.sql': 'alter table notes add done boolean;' });
    expect(await fleet.deploy()).toBe(true);
    expect(await fleet.versions([kept])).toEqual(['003_done']);
    expect(await exists(fleet, (await spareNames(fleet))[0])).toBe(true);

    for (const { id } of [first, last]) await control.delete(id).then(() => control.purge(id));
    await fleet.settle();
    for (const tenant of [first, last]) await expectGone(fleet, tenant);
    expect(await control.status()).toMatchObject({ clusters: [{ databases: 2 }], stuck: [] });
  });

  test('that was adopted is skipped too, and catches up when it is back', async () => {
    const fleet = await fleetOf(0);
    const { superuserUrl, cluster } = fleet.servers;
    await query(superuserUrl, "create role legacy login password 'legacy'");
    const create = () => query(superuserUrl, 'create database legacy owner legacy');
    await create();
    const login = { database: 'legacy', user: 'legacy', password: 'legacy', tls: false };
    await fleet.control.adopt({
      domain: 'old',
      database: { host: cluster.host, port: cluster.port, ...login },
    });
    await fleet.settle();
    await drop(fleet, 'legacy');

    expect(await fleet.roll(TITLE)).toMatchObject({ status: 'succeeded' });
    await fleet.sweep();
    expect((await fleet.control.status()).stuck).toMatchObject([
      { domain: 'old', message: expect.stringContaining('does not exist') },
    ]);

    await create();
    await fleet.sweep();
    expect(await fleet.control.get('old')).toMatchObject({ pending: false, schemaVersion: '002_title' });
    await fleet.roll({ '003_done.sql': 'alter table notes add done boolean;' });
    expect(await fleet.sql('old', 'select title, done from notes')).toEqual([]);
  });
});
