import { DeleteCommand, UpdateCommand } from '@aws-sdk/lib-dynamodb';
import { createControl } from '../../../lib/control/index.ts';
import { itemsOf } from '../../worker/restore/support.ts';
import { intercept, newFleet, times } from '../support.ts';

const found = async ({ control }, search, more = {}) =>
  (await control.list({ search, ...more })).items.map(({ name }) => name);

/** Records only: no worker gives them databases. */
async function fleetOf(tenants) {
  const fleet = await newFleet();
  for (const [domain, name] of tenants) await fleet.control.register({ domain, name });
  await fleet.takeEvents();
  return fleet;
}

test('a search finds part of a name or of any domain, whatever the case and accents, in the order of names', async () => {
  const fleet = await fleetOf([
    ['zeta.example', 'Zeta Bank'],
    ['mueller.de', 'Müller Straße AG'],
    ['münchen.de', 'alpha bank'],
    ['odos.gr', 'ΟΔΟΣΤΡΩΜΑ'],
    ['istanbul.tr', 'İSTANBUL'],
    ['tokyo.jp', 'ガス 100%'],
  ]);
  await fleet.control.addDomain('zeta.example', 'second.example');
  const { id } = await fleet.control.get('odos.gr');

  for (const [search, names] of [
    ['BANK', ['alpha bank', 'Zeta Bank']],
    ['  a bAn ', ['alpha bank', 'Zeta Bank']],
    ['muller strasse', ['Müller Straße AG']],
    ['Mu\u0308LLER', ['Müller Straße AG']],
    ['MÜNCHEN', ['alpha bank']],
    ['xn--mnchen', ['alpha bank']],
    ['cond.ex', ['Zeta Bank']],
    ['οδος', ['ΟΔΟΣΤΡΩΜΑ']],
    ['ıstanbul', ['İSTANBUL']],
    ['ｶﾞｽ', ['ガス 100%']],
    ['カス', []],
    ['%', ['ガス 100%']],
    ['.*', []],
    ['bankzeta', []],
    [id, ['ΟΔΟΣΤΡΩΜΑ']],
  ])
    expect([search, await found(fleet, search)]).toEqual([search, names]);
  expect((await fleet.http('GET', '/admin/tenants?search=100%25')).body.items).toHaveLength(1);
  expect((await fleet.http('GET', '/admin/tenants?search=2024')).body.items).toEqual([]);
  expect((await fleet.http('GET', '/admin/tenants?search=')).body.items).toHaveLength(6);
  expect((await fleet.http('GET', '/admin/tenants?search=a%0Ab')).status).toBe(400);
});

test('it follows a rename, a removed domain, a change of status and a purge', async () => {
  const fleet = await newFleet();
  await fleet.register('acme.com', { name: 'Acme' });
  await fleet.control.addDomain('acme.com', 'roadrunner.com');
  await fleet.control.update('acme.com', { name: 'Coyote' });
  await fleet.control.removeDomain('acme.com', 'acme.com');
  await fleet.control.suspend('roadrunner.com');

  expect(await found(fleet, 'acme')).toEqual([]);
  expect(await found(fleet, 'coy', { status: 'active' })).toEqual([]);
  expect(await found(fleet, 'coy', { status: 'suspended' })).toEqual(['Coyote']);
  expect(await fleet.items('name')).toHaveLength(1);

  for (const operation of ['delete', 'purge']) await fleet.control[operation]('roadrunner.com');
  await fleet.settle();
  expect(await fleet.items('name')).toEqual([]);
});

test('pages hold every match once, also with long names and when DynamoDB cuts its own pages short', async () => {
  const names = times(60, (i) => `${i % 20 < 3 ? 'hit' : 'miss'} ${'😀'.repeat(90)}`).map(
    (name, i) => `${String(i).padStart(2, '0')} ${name}`,
  );
  const fleet = await fleetOf(names.map((name, i) => [`t${i}`, name]));
  // It would take a megabyte to make it do so.
  const env = await intercept(fleet.env, ({ input, forward }) =>
    forward(input.FilterExpression && { ...input, Limit: 1 }),
  );

  for (const control of [fleet.control, createControl({ env })]) {
    const seen = [];
    for (let page = {}; page.cursor || !page.items; seen.push(...page.items.map(({ name }) => name)))
      page = await control.list({ search: 'hit', limit: 4, cursor: page.cursor });
    expect(seen).toEqual(names.filter((name) => name.includes('hit')));
  }
  const { cursor } = await fleet.control.list({ limit: 1 });
  await expect(fleet.control.list({ search: 'hit', cursor: `${cursor}x` })).rejects.toThrow(
    'Not a cursor of this list',
  );
});

test('the sweep lists the tenants that were stored without a name item', async () => {
  const fleet = await newFleet();
  await fleet.register('acme.com');
  const TableName = fleet.table.name;
  for (const { pk, sk, listing } of await itemsOf(fleet)) {
    if (pk === 'name') await fleet.table.client.send(new DeleteCommand({ TableName, Key: { pk, sk } }));
    if (listing)
      await fleet.table.client.send(
        new UpdateCommand({ TableName, Key: { pk, sk }, UpdateExpression: 'REMOVE listing' }),
      );
  }
  expect(await found(fleet, 'acme')).toEqual([]);
  await fleet.sweep();
  expect(await found(fleet, 'acme')).toEqual(['acme.com']);
});
