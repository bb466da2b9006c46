import { createControl } from '../../lib/control/index.ts';
import { ROUTES } from '../../lib/admin-api/routes.ts';
import { changeText } from '../../lib/model/describe.ts';
import { DAY_MS, MINUTE_MS } from '../../lib/model/time.ts';
import { itemsOf } from '../worker/restore/support.ts';
import { intercept, newFleet, refusal, travel } from './support.ts';

const ANA = 'arn:aws:sts::111122223333:assumed-role/Admin/ana';

const callAs = (fleet, userArn) => (method, url, body?) =>
  fleet.http(method, url, body, {
    requestContext: { http: { method, path: url.split('?')[0] }, authorizer: { iam: { userArn } } },
  });

const oldestFirst = ({ items }) => items.toReversed();

test('it says who suspended a tenant and why, and what the worker did by itself', async () => {
  const fleet = await newFleet();
  const ana = callAs(fleet, ANA);
  const {
    body: { id },
  } = await ana('POST', '/admin/tenants', { domain: 'acme.com' });
  await fleet.settle();
  await ana('POST', '/admin/tenants/acme.com/suspend', { reason: ' Invoice 4711 is unpaid ' });
  await ana('POST', '/admin/tenants/acme.com/suspend', { reason: 'This changes nothing' });
  await createControl({ env: { ...fleet.env, AWS_LAMBDA_FUNCTION_NAME: 'billing' } }).resume('acme.com', {
    reason: 'Paid',
  });
  await ana('DELETE', '/admin/tenants/acme.com?reason=Contract%20ended');
  await fleet.register('globex.com');

  const { body } = await ana('GET', '/admin/tenants/acme.com/history');
  expect(oldestFirst(body).map(({ type, actor, reason }) => [type, actor, reason])).toEqual([
    ['TenantRegistered', ANA, undefined],
    ['TenantActivated', 'worker', undefined],
    ['TenantSuspended', ANA, 'Invoice 4711 is unpaid'],
    ['TenantResumed', 'control:billing', 'Paid'],
    ['TenantDeleted', ANA, 'Contract ended'],
  ]);
  expect(body.items[0]).toMatchObject({
    tenantId: id,
    domain: 'acme.com',
    details: { purgeAt: expect.any(String) },
  });
  expect(JSON.stringify(fleet.events)).not.toContain('Invoice');
});

test('every route that changes something records its caller and reason', async () => {
  const fleet = await newFleet({ clusters: ({ cluster, addCluster }) => [cluster, addCluster('other')] });
  const called = [];
  async function change(name, params = {}, body = {}) {
    const { method, path } = ROUTES[name];
    const url = path.replace(/\{(\w+)\}/g, (_, param) => ({ tenant: 'acme', ...params })[param]);
    const answer = await callAs(fleet, ANA)(method, url, { ...body, reason: `for ${name}` });
    expect([name, answer.body.detail]).toEqual([name, undefined]);
    called.push(name);
    return answer.body;
  }
  const cancelled = async (name, tenant) => (await change(name, { tenant }), fleet.settle());
  const login = { host: '127.0.0.1', port: 1, database: 'd', user: 'u', password: 'hunter2' };

  await change('register', {}, { domain: 'acme', sandbox: true, cluster: 'main' });
  await fleet.settle();
  await change('update', {}, { name: 'Acme' });
  for (const name of ['suspend', 'resume', 'delete', 'restore', 'rotate', 'reset']) await change(name);
  for (const name of ['addDomain', 'removeDomain']) await change(name, { domain: 'acme.com' });
  for (const name of ['addSchema', 'cancelSchema']) await change(name, { name: 'north' });
  await fleet.settle();
  const backup = await change('createBackup');
  await fleet.settle();
  for (const [name, body] of [
    ['restoreBackup'],
    ['verifyBackup'],
    ['recover', login],
    ['clone', { domain: 'copy', backup: backup.id }],
  ])
    await cancelled('cancelTransfer', (await change(name, backup, body)).id);
  await change('deleteBackup', backup);
  await cancelled('cancelMove', (await change('move', {}, { cluster: 'other' })).id);
  for (const name of ['drainCluster', 'openCluster', 'closeCluster']) await change(name, { id: 'other' });
  await change('putSource', { name: 'root' }, { members: [login] });
  await change('removeSource', { name: 'root' });
  await change('rotateKeyring');
  await change('startRollout');
  await fleet.settle();
  const preview = await fleet.control.previewRepair({
    action: 'mark-applied',
    migrations: [{ name: '009_x', checksum: 'a'.repeat(64) }],
  });
  await fleet.settle();
  await change('applyRepair', preview);
  await change('adopt', {}, { domain: 'old', database: login });
  await fleet.control.delete('acme');
  await change('purge');

  const { items } = await fleet.control.fleetHistory({ limit: 1000 });
  const reasons = items.filter(({ actor }) => actor === ANA).map(({ reason }) => reason);
  expect(new Set(reasons)).toEqual(new Set(called.map((name) => `for ${name}`)));
  expect(items.filter(({ actor, reason }) => actor !== ANA && reason)).toEqual([]);
  expect(JSON.stringify(items)).not.toContain('hunter2');
  expect(items.map(changeText).filter((text) => /undefined|^$|^[a-z]/.test(text))).toEqual([]);
  // The first two change nothing, and the activity's own test covers the others.
  const others = Object.keys(ROUTES).filter(
    (name) => ROUTES[name].method !== 'GET' && !called.includes(name),
  );
  expect(others.sort()).toEqual(['activity', 'cancelQuery', 'checkDrift', 'previewRepair']);
}, 180_000);

test('a change and its entry are stored together or not at all', async () => {
  const fleet = await newFleet();
  await fleet.register('acme');
  const transactions = [];
  const env = await intercept(fleet.env, ({ operation, input, forward }) => {
    if (operation !== 'TransactWriteItems') return forward();
    transactions.push(input.TransactItems.map(({ Put }) => Put?.Item.pk.S.split('#')[0]));
    return refusal('ValidationException');
  });
  await expect(createControl({ env }).suspend('acme', { reason: 'Never' })).rejects.toThrow();
  expect(transactions).toEqual([expect.arrayContaining(['tenant', 'event', 'history'])]);
  expect((await fleet.control.history('acme', { type: 'TenantSuspended' })).items).toEqual([]);
});

test('changes that are made at once keep their own reasons', async () => {
  const fleet = await newFleet();
  const domains = ['a', 'b', 'c', 'd'];
  await Promise.all(domains.map((domain) => fleet.control.register({ domain, reason: `for ${domain}` })));
  const { items } = await fleet.control.fleetHistory();
  expect(items.map(({ domain, reason }) => [domain, reason]).sort()).toEqual(
    domains.map((domain) => [domain, `for ${domain}`]),
  );
});

test('a bad reason refuses the change, and no caller can name the actor', async () => {
  const fleet = await newFleet();
  await fleet.register('acme');
  for (const body of [
    { reason: 'x'.repeat(501) },
    { reason: 'a\nb' },
    { reason: 5 },
    { reason: ' ' },
    { actor: 'worker' },
  ])
    expect((await fleet.http('POST', '/admin/tenants/acme/suspend', body)).status).toBe(400);
  await expect(fleet.control.suspend('acme', { reason: 5 })).rejects.toThrow(/^reason:/);
  expect((await fleet.control.get('acme')).status).toBe('active');
});

test('pages and the filter give each entry once, newest first', async () => {
  const fleet = await newFleet();
  await fleet.register('acme');
  for (let n = 0; n < 5; n++) {
    await fleet.control.update('acme', { name: `Name ${n}`, reason: String(n) });
    await fleet.control[n % 2 ? 'openCluster' : 'closeCluster']('main');
  }
  async function all(read, request) {
    const seen = [];
    for (let page = {}; page.cursor || !page.items; seen.push(...page.items))
      page = await read({ ...request, limit: 2, cursor: page.cursor });
    return seen;
  }
  const ofTenant = (request) => fleet.control.history('acme', request);
  for (const read of [ofTenant, fleet.control.fleetHistory]) {
    expect((await all(read, { type: 'TenantUpdated' })).map(({ reason }) => reason)).toEqual([...'43210']);
    expect(await all(read, {})).toEqual((await read({})).items);
  }
  expect([(await all(ofTenant, {})).length, (await all(fleet.control.fleetHistory, {})).length]).toEqual([
    7, 12,
  ]);
  const { cursor } = await fleet.control.fleetHistory({ limit: 1 });
  await expect(ofTenant({ type: 'Suspended' })).rejects.toThrow('"TenantSuspended"');
  await expect(ofTenant({ cursor })).rejects.toThrow('Not a cursor of this list');
});

test('a purge leaves who did what and why it was purged, and nothing that names the tenant', async () => {
  const fleet = await newFleet();
  const { id } = await fleet.register('wayne.example', {
    name: 'Wayne Enterprises',
    metadata: { owner: 'Wayne' },
  });
  await fleet.control.update(id, { name: 'Wayne Corp', reason: 'Wayne asked' });
  await fleet.control.delete(id, { reason: 'Wayne left' });
  await fleet.sweep();
  await callAs(fleet, ANA)('POST', `/admin/tenants/${id}/purge`, { reason: 'Erasure request 42' });
  await fleet.settle();

  const { status, body } = await fleet.http('GET', `/admin/tenants/${id}/history`);
  expect([status, body.items.length]).toEqual([200, 6]);
  expect(body.items.slice(0, 2)).toEqual([
    { type: 'TenantPurged', actor: 'worker', tenantId: id, occurredAt: expect.any(String) },
    {
      type: 'TenantPurgeRequested',
      actor: ANA,
      reason: 'Erasure request 42',
      tenantId: id,
      occurredAt: expect.any(String),
    },
  ]);
  expect((await fleet.control.fleetHistory()).items).toEqual(body.items);
  travel(16 * MINUTE_MS);
  await fleet.sweep();
  expect(JSON.stringify(await itemsOf(fleet))).not.toMatch(/wayne/i);
  for (const key of ['wayne.example', 't_00000000000000000000'])
    expect((await fleet.http('GET', `/admin/tenants/${key}/history`)).status).toBe(404);
});

test('entries are kept for a year, or for as long as the deployment says by then', async () => {
  const fleet = await newFleet();
  await fleet.control.closeCluster('main');
  async function keptAfter(days) {
    travel(days * DAY_MS);
    await fleet.sweep();
    return (await fleet.control.fleetHistory()).items.length;
  }
  expect(await keptAfter(364)).toBe(1);
  await fleet.configure({ historyDays: 730 });
  expect(await keptAfter(366)).toBe(1);
  await fleet.configure({ historyDays: undefined });
  expect(await keptAfter(366)).toBe(0);
});
