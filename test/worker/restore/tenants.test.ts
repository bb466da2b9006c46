import { join } from 'node:path';
import { DAY_MS, fromNow, MINUTE_MS } from '../../../lib/model/time.ts';
import { keyIdOf } from '../../../lib/registry/sealing.ts';
import { getTenant } from '../../../lib/registry/tenants.ts';
import { newContainer, newFleet } from '../../control/support.ts';
import { checkOut, RELEASES } from '../../released/support/releases.ts';
import { NOTES } from '../../support/fleet.ts';
import { query, startPostgres } from '../../support/servers.ts';
import {
  errorsOf,
  exists,
  forgottenOf,
  functionsOn,
  itemsOf,
  notesIn,
  notesOf,
  putBack,
  RESTORES,
  spareNames,
  wait,
  write,
} from './support.ts';

const restoreAsNewTable = RESTORES['as a new table'];

/** Registers the tenants, each with a note of its own name. */
async function add(fleet, ...domains) {
  const tenants = {};
  for (const domain of domains) {
    tenants[domain] = await fleet.register(domain, { sandbox: domain.startsWith('sandbox') });
    await write(fleet, domain);
  }
  return tenants;
}

async function change(fleet, ...calls) {
  for (const [operation, ...args] of calls) {
    await fleet.control[operation](...args);
    await fleet.settle();
  }
}

const statusOf = async ({ control }, ...domains) =>
  Promise.all(domains.map(async (domain) => (await control.get(domain)).status));

describe.each(Object.entries(RESTORES))('a registry restored %s', (_, restore) => {
  test('takes up the suspensions, deletions, passwords and keys since', async () => {
    const before = await newFleet();
    await add(before, 'suspended', 'resumed', 'deleted', 'rotated');
    await change(before, ['suspend', 'resumed']);
    const [backup, leaked] = [await itemsOf(before), await before.urlOf('rotated')];
    await change(
      before,
      ['suspend', 'suspended'],
      ['resume', 'resumed'],
      ['delete', 'deleted'],
      ['rotateKeyring'],
      ['rotate', 'rotated'],
    );

    const fleet = await restore(before, backup);
    await fleet.sweep();
    expect(await statusOf(fleet, 'suspended', 'resumed', 'deleted')).toEqual([
      'suspended',
      'active',
      'deleted',
    ]);
    await expect(fleet.sql('suspended', 'select 1')).rejects.toMatchObject({ code: '28000' });
    await expect(query(leaked, 'select 1')).rejects.toMatchObject({ code: '28P01' });

    await change(fleet, ['rotateKeyring'], ['restore', 'deleted']);
    const { ask } = newContainer(fleet);
    for (const body of ['resumed', 'deleted', 'rotated']) {
      expect(await ask(body, 'select body from notes')).toEqual([{ body }]);
      expect(keyIdOf((await getTenant(fleet.table, body)).database.sealedPassword)).toBe('k3');
    }
    expect(await fleet.control.status()).toMatchObject({
      stuck: [],
      forgotten: [],
      tenants: { active: 3, suspended: 1 },
    });
    expect(errorsOf(fleet)).toEqual([]);
  });

  test('neither purges nor resets again, though every old event is replayed before any sweep', async () => {
    const before = await newFleet();
    await add(before, 'restored', 'sandbox');
    await change(before, ['delete', 'restored']);
    await before.control.reset('sandbox');
    const backup = await itemsOf(before);
    await change(before, ['restore', 'restored']);
    await write(before, 'sandbox', 'after the reset');
    await add(before, 'forgotten');
    wait(31 * DAY_MS);

    const fleet = await restore(before, backup);
    for (const event of before.events.filter(({ type }) => /^Tenant(Reg|Del|Res.*(ored|sted))/.test(type)))
      await fleet.deliver(event);
    await fleet.sweep();
    expect(await notesOf(fleet, 'restored')).toEqual(['restored']);
    expect(await notesOf(fleet, 'sandbox')).toEqual(['after the reset']);
    expect(await forgottenOf(fleet)).toMatchObject([{ tenant: { domains: ['forgotten'] } }]);
    expect((await fleet.control.status()).stuck).toEqual([]);
  });

  test('sends no domain to a tenant that has since given it up', async () => {
    const before = await newFleet();
    const { first, second } = await add(before, 'first', 'second');
    await change(before, ['addDomain', 'first', 'passed'], ['addDomain', 'first', 'dropped']);
    const backup = await itemsOf(before);
    await change(before, ['removeDomain', 'first', 'passed'], ['removeDomain', 'first', 'dropped']);
    // The worker does not hear of this one.
    await before.control.removeDomain(
      second.id,
      (await before.control.addDomain('second', 'renamed')).domains[0],
    );
    await before.takeEvents();
    wait(16 * MINUTE_MS);
    await before.control.register({ domain: 'second' });
    const [registered] = await before.takeEvents();
    await before.deliver(registered);
    await change(before, ['addDomain', 'first', 'gained']);
    const newcomer = await before.control.get('second');
    await change(before, ['addDomain', newcomer.id, 'passed']);

    const fleet = await restore(before, backup);
    await fleet.sweep();
    expect((await fleet.control.get(first.id)).domains).toEqual(['first', 'gained']);
    for (const domain of ['passed', 'dropped', 'second'])
      await expect(newContainer(fleet).ask(domain)).rejects.toMatchObject({ code: 'tenant_unknown' });
    await change(fleet, ['restore', 'passed']);
    expect(await fleet.control.get('second')).toMatchObject({ id: newcomer.id, database: newcomer.database });
    expect(await notesOf(fleet, second.id)).toEqual(['second']);
  });
});

test('a purge waits a week after a restore, since the worker may never have heard that the deletion was undone', async () => {
  const before = await newFleet();
  const { acme, globex } = await add(before, 'acme', 'globex');
  await change(before, ['delete', 'acme'], ['delete', 'globex']);
  const backup = await itemsOf(before);
  await before.control.restore('acme');
  wait(31 * DAY_MS);

  const fleet = await restoreAsNewTable(before, backup);
  await fleet.deliver({ type: 'TenantSuspended', detail: { tenantId: acme.id } });
  await fleet.sweep();
  expect((await fleet.control.get('globex')).purgeAt > fromNow(6 * DAY_MS)).toBe(true);
  await change(fleet, ['restore', 'acme']);
  wait(8 * DAY_MS);
  await fleet.sweep();
  expect([await notesOf(fleet, 'acme'), await exists(fleet, globex.database)]).toEqual([['acme'], false]);
});

test('a record is checked before the worker acts on it, even if no audit is due', async () => {
  const fleet = await newFleet({ retentionDays: 1 / 1440 });
  const { restored, sandbox } = await add(fleet, 'restored', 'sandbox', 'suspended', 'stopped');
  await change(fleet, ['delete', 'restored']);
  await fleet.control.reset('sandbox');
  const backup = await itemsOf(fleet);
  await change(fleet, ['restore', 'restored'], ['suspend', 'suspended'], ['rotate', 'stopped']);
  await write(fleet, 'sandbox', 'after the reset');
  await putBack(fleet, backup);
  await fleet.takeEvents();
  wait(2 * MINUTE_MS);

  await fleet.deliver({ type: 'TenantDeleted', detail: { tenantId: restored.id } });
  await fleet.deliver({ type: 'TenantResetRequested', detail: { tenantId: sandbox.id } });
  await change(fleet, ['rotate', 'suspended'], ['suspend', 'stopped']);
  expect([await notesOf(fleet, 'restored'), await notesOf(fleet, 'sandbox')]).toEqual([
    ['restored'],
    ['after the reset'],
  ]);
  expect(await statusOf(fleet, 'suspended', 'stopped')).toEqual(['suspended', 'suspended']);
});

test('a tenant purged since is shown as stuck, and fails no rollout; one that was running goes on', async () => {
  const logged = (name) => ({ [`${name}.sql`]: `insert into notes (body) values ('${name}')` });
  const before = await newFleet({ spares: 1, retentionDays: 0 });
  await add(before, 'acme', 'purged');
  await before.release(logged('002_a'));
  const running = await before.control.startRollout();
  for (const event of await before.takeEvents()) await before.deliver(event);
  const backup = await itemsOf(before);
  await change(before, ['delete', 'purged']);

  const fleet = await restoreAsNewTable(before, backup);
  wait(2 * MINUTE_MS);
  await fleet.sweep();
  expect(await fleet.control.getRollout(running.id)).toMatchObject({ status: 'succeeded', failed: 0 });
  expect(await fleet.control.status()).toMatchObject({
    forgotten: [],
    stuck: [{ domain: 'purged', message: expect.stringContaining('is not on cluster main') }],
  });
  await change(fleet, ['delete', 'purged']);
  expect(await notesOf(fleet, 'acme')).toEqual(['acme', '002_a']);
  expect(await fleet.control.status()).toMatchObject({
    stuck: [],
    tenants: { active: 1, deleted: 0 },
    clusters: [{ databases: 2 }],
  });
});

test('a rollout runs no migration again that the registry has forgotten, and hides no tenant’s rows', async () => {
  const before = await newFleet({ spares: 1 });
  await add(before, 'acme');
  const backup = await itemsOf(before);
  const { database } = await before.control.register({ domain: 'unheard' });
  await before.takeEvents();
  await write(before, 'unheard');
  await before.release({ '002_rewrite.sql': `update notes set body = body || '!'` });
  const { id } = await before.control.startRollout();
  await before.settle();
  expect(await before.control.getRollout(id)).toMatchObject({ status: 'succeeded' });

  const fleet = await restoreAsNewTable(before, backup);
  await change(fleet, ['startRollout', { recheck: true }]);
  expect(await fleet.control.status()).toMatchObject({
    rollout: { status: 'succeeded' },
    schemaVersions: [{ schemaVersion: '002_rewrite', tenants: 1 }],
    forgotten: [{ database }],
  });
  expect([await notesOf(fleet, 'acme'), await notesIn(fleet, database)]).toEqual([['acme!'], ['unheard!']]);
});

describe('the databases of release 0.1, which have no marks', () => {
  const migrations = {
    '001_notes.sql': `${NOTES['001_notes.sql']} create table kinds as select 'plain' as kind;`,
  };
  const code = {};
  beforeAll(async () => {
    const root = checkOut(RELEASES[0]);
    for (const file of ['functions/shared/worker.ts', 'lib/control/index.ts'])
      Object.assign(code, await import(join(root, file)));
  });
  // Whose they are cannot be told, so each fleet has a server to itself.
  async function releasedFleet(spares) {
    return newFleet({ code, spares, migrations, postgres: await startPostgres() });
  }

  test('are safe from a registry restored to that release’s time', async () => {
    const before = await releasedFleet(1);
    await add(before, 'restored', 'unsure', 'suspended', 'rotated', 'sandbox');
    await change(before, ['delete', 'restored'], ['delete', 'unsure']);
    await before.control.reset('sandbox');
    const backup = await itemsOf(before);
    await change(
      before,
      ['restore', 'restored'],
      ['restore', 'unsure'],
      ['suspend', 'unsure'],
      ['suspend', 'suspended'],
      ['rotate', 'rotated'],
    );
    await write(before, 'sandbox', 'after the reset');
    const { claimed, later } = await add(before, 'claimed', 'later');
    await before.release({ '002_rewrite.sql': 'alter table notes alter body type varchar(99)' });
    await change(before, ['startRollout']);
    wait(31 * DAY_MS);

    const fleet = await restoreAsNewTable(before, backup);
    expect(await fleet.control.register({ domain: 'globex' })).toMatchObject({ database: null });
    await change(fleet, ['startRollout']);
    await fleet.sweep();
    expect(await statusOf(fleet, 'restored', 'unsure', 'suspended')).toEqual([
      'suspended',
      'deleted',
      'suspended',
    ]);
    const forgotten = (await forgottenOf(fleet)).map(({ database }) => database);
    expect(forgotten).toEqual(expect.arrayContaining([claimed.database, later.database]));

    await change(
      fleet,
      ['resume', 'restored'],
      ['restore', 'unsure'],
      ['restore', 'claimed', { database: claimed.database }],
    );
    for (const domain of ['restored', 'unsure', 'rotated', 'claimed'])
      expect(await notesOf(fleet, domain)).toEqual([domain]);
    expect([await notesOf(fleet, 'sandbox'), await notesOf(fleet, 'globex')]).toEqual([
      ['after the reset'],
      [],
    ]);
    expect((await fleet.control.status()).stuck).toEqual([]);
  });

  test('stay as they are through an upgrade, and from then on say whose they are', async () => {
    const released = await releasedFleet(2);
    const empty = await itemsOf(released);
    await add(released, 'acme', 'deleted');
    await change(released, ['delete', 'deleted']);
    const [tenants, spares] = [(await released.control.list()).items, await spareNames(released)];

    const upgraded = await functionsOn(released);
    await upgraded.sweep();
    expect([(await upgraded.control.list()).items, await spareNames(upgraded)]).toEqual([
      tenants.map((tenant) => ({ ...tenant, metadata: {} })),
      spares,
    ]);
    expect(await upgraded.control.status()).toMatchObject({ forgotten: [], spares: { ready: 2 } });

    const fleet = await restoreAsNewTable(upgraded, empty);
    await fleet.sweep();
    const owners = (await forgottenOf(fleet)).map(({ tenant }) => `${tenant?.domains} ${tenant?.status}`);
    expect(owners.sort()).toEqual(['acme active', 'deleted deleted']);
  });
});
