// The console in Chromium, on a whole local stack. The tests share it, and run in order.

import { spawn } from 'node:child_process';
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { jest } from '@jest/globals';
import pg from 'pg';
import { AdminApi } from '../../lib/cli/api/client.ts';
import { startConsole } from '../../lib/console/server.ts';
import { createControl } from '../../lib/control/index.ts';
import { resolveOptions } from '../../lib/local/options.ts';
import { startStack } from '../../lib/local/stack.ts';
import { DEFAULT_SETTINGS } from '../../lib/model/settings.ts';
import { Keyring } from '../../lib/registry/keyring.ts';
import { commit } from '../../lib/registry/commit.ts';
import { Table } from '../../lib/registry/table.ts';
import { findTenant, getTenant, newTenantWrites, purgeWrites } from '../../lib/registry/tenants.ts';
import { eventually, query, tempFolder } from '../support/servers.ts';
import { useBrowser, withChromium } from './support.ts';

jest.setTimeout(240_000);

const MARKUP = '<img src=x onerror=alert(1)><script>alert(2)</script>';

withChromium('the console', () => {
  const migrations = join(tempFolder(), 'migrations');
  const clients = [];
  let stack, site, control, table, keyring;
  const tab = useBrowser(() => site.url);
  const { button, link, see, act, open } = tab;

  const api = (domain, path, body?) =>
    fetch(`${stack.url}${path}`, {
      method: body ? 'POST' : 'GET',
      headers: { domain, 'content-type': 'application/json' },
      body: JSON.stringify(body),
    });
  const contactsOf = async (domain) =>
    (await (await api(domain, '/contacts')).json()).items.map(({ name }) => name);
  const settled = (tenant) =>
    eventually(async () => ((found) => !found.pending && found)(await control.get(tenant)), 90_000);
  const rows = () => tab.page.locator('tbody tr');
  const row = (text) => tab.page.locator('tr, .row').filter({ hasText: text });
  const firstCells = () => tab.page.locator('tbody td:first-child').allInnerTexts();
  async function connectAs(tenant) {
    const { database } = await getTenant(table, tenant);
    const password = await keyring.open(database.sealedPassword, database);
    const client = new pg.Client({ ...database, database: database.name, password }).on('error', () => {});
    await client.connect();
    clients.push(client);
    return client;
  }

  beforeAll(async () => {
    cpSync('functions/api/migrations', migrations, { recursive: true });
    const roleLimits = {
      ...DEFAULT_SETTINGS.roleLimits,
      idleInTransactionTimeoutMs: 0,
      statementTimeoutMs: 0,
    };
    stack = await startStack(resolveOptions({ migrations, spares: 1, clusters: 2, log() {} }), {
      sweepEveryMs: 5000,
      settings: { roleLimits },
    });
    site = await startConsole(new AdminApi(new URL(stack.url), {}), 0);
    [control, table, keyring] = [
      createControl({ env: stack.env }),
      new Table(stack.env),
      new Keyring(stack.env),
    ];
  });
  afterEach(() => Promise.all(clients.splice(0).map((client) => client.end())));
  afterAll(async () => {
    for (const client of [control, table, keyring]) client?.close();
    await site?.stop();
    await stack?.stop();
  });

  test('without the token it says how to get in, and with it the address no longer shows it', async () => {
    await open('/tenants', '');
    await see('This tab has no token');
    expect(await tab.violations()).toEqual([]);
    await open('/tenants');
    await see('No tenants yet');
    expect(tab.path()).toBe('/tenants');
    expect(await tab.violations()).toEqual([]);
  });

  test('the file that the command opens leads into the console', async () => {
    const [browser, opened] = ['browser', 'opened'].map((name) => join(tempFolder(), name));
    writeFileSync(browser, `#!/bin/sh\necho "$1" > ${opened}.new && mv ${opened}.new ${opened}\n`, {
      mode: 0o755,
    });
    const child = spawn(process.execPath, ['bin/tenantdb.ts', 'console', '--url', stack.url], {
      env: { ...process.env, BROWSER: browser },
    });
    try {
      await tab.page.goto(await eventually(() => readFileSync(opened, 'utf8').trim(), 90_000), {
        waitUntil: 'commit',
      });
      await see('Needs attention');
    } finally {
      await tab.page.close();
      child.kill();
    }
  });

  test('a refusal is shown in the dialog, which keeps what was typed', async () => {
    await open('/');
    await button('Add tenant').click();
    const dialog = tab.page.getByRole('dialog');
    await dialog.getByLabel('Domain').fill('not a domain');
    await dialog.getByLabel('Name').fill('Acme Bank');
    await button('Add tenant', dialog).click();
    expect(await dialog.getByRole('alert').innerText()).toContain('not a domain');
    expect(await tab.violations()).toEqual([]);

    await dialog.getByLabel('Domain').fill('acme.com');
    await dialog.getByLabel('Cluster').selectOption('local-1');
    await button('Add tenant', dialog).click();
    await tab.page.getByRole('heading', { name: 'Acme Bank' }).waitFor();
    expect(await settled('acme.com')).toMatchObject({ id: tab.path().split('/')[2], cluster: 'local-1' });
  });

  test('by keyboard alone, an operator finds a tenant and suspends it, and the history says why', async () => {
    await control.register({ domain: 'globex.com', name: 'Globex Call Centre' });
    await settled('globex.com');
    const { page } = tab;
    const { keyboard } = page;
    const focused = () => page.evaluate('document.activeElement.innerText');
    async function tabTo(text) {
      for (let presses = 0; !(await focused()).startsWith(text); presses++) {
        expect(presses).toBeLessThan(20);
        await keyboard.press('Tab');
      }
    }

    await open('/');
    await see('Needs attention');
    await keyboard.press('/');
    await page.locator('#search:focus').waitFor();
    await keyboard.type('CALL cen');
    await eventually(async () => (await firstCells()).join() === 'Globex Call Centre globex.com');
    expect(tab.path()).toBe('/tenants?search=CALL+cen');
    await tabTo('Globex');
    await keyboard.press('Enter');
    await button('Suspend…').waitFor();
    await tabTo('Suspend');

    await keyboard.press('Enter');
    await see('Its requests are refused and its connections are ended');
    await keyboard.press('Escape');
    await page.getByRole('dialog').waitFor({ state: 'detached' });
    expect([await focused(), (await control.get('globex.com')).status]).toEqual(['Suspend…', 'active']);

    // Held down, it must not answer the question that it opens.
    for (let repeats = 0; repeats < 3; repeats++) await keyboard.down('Enter');
    await keyboard.up('Enter');
    expect(await focused()).toBe('Not now');
    await keyboard.press('Shift+Tab');
    await keyboard.type('Invoice 4711 is unpaid\n');
    await button('Resume…').waitFor();
    await settled('globex.com');
    expect((await api('globex.com', '/whoami')).status).toBe(403);
    await tabTo('History');
    await keyboard.press('Enter');
    await see('Invoice 4711');
    expect(await rows().first().innerText()).toMatch(/Suspended\s+Invoice 4711 is unpaid\s+user\/local/);

    await page.goBack();
    await page.goBack();
    expect(await page.getByRole('searchbox').inputValue()).toBe('CALL cen');
  });

  test('a backup is restored only once the domain is typed, and the page follows it', async () => {
    await api('acme.com', '/contacts', { name: 'Before' });
    await open('/tenants/acme.com/backups');
    await see('No backups');
    await act('Back up now…', 'Back up');
    await button('Restore…').waitFor();
    await api('acme.com', '/contacts', { name: 'After' });

    await button('Restore…').click();
    const dialog = tab.page.getByRole('dialog');
    expect(await dialog.innerText()).toContain('it loses whatever was written since');
    await dialog.getByLabel('Type acme.com').fill('globex.com');
    await button('Restore', dialog).click();
    await see('Type acme.com to go ahead');
    expect(await control.get('acme.com')).not.toHaveProperty('transfer');

    await dialog.getByLabel('Type acme.com').fill('acme.com');
    await button('Restore', dialog).click();
    await tab.page.getByRole('progressbar', { name: 'Progress of the restore' }).waitFor();
    await see('To undo it, restore the backup');
    await see('What a restore replaced');
    expect(await contactsOf('acme.com')).toEqual(['Before']);
  });

  test('a move is followed through its steps, and takes along limits that are set meanwhile', async () => {
    await open('/tenants/acme.com/settings');
    // An open transaction keeps the move from switching.
    const blocker = await connectAs('acme.com');
    await blocker.query('begin');
    await act('Move…', 'Move', { Reason: 'Rebalancing' });

    await link('Rollouts and moves').click();
    await see(/move of acme\.com to local-2/i);
    await see(/waiting \(.*transaction/i);
    expect(await tab.violations()).toEqual([]);
    await tab.page.goBack();
    await act('Edit limits…', 'Set limits', { Connections: '12' });
    await link('Rollouts and moves').click();
    await blocker.query('commit');
    await see('Move succeeded');
    await see('No rollout, move or restore is running');

    expect((await control.get('acme.com')).cluster).toBe('local-2');
    expect(await contactsOf('acme.com')).toEqual(['Before']);
    const { rows } = await (
      await connectAs('acme.com')
    ).query('select rolconnlimit from pg_roles where rolname = current_user');
    expect(rows).toEqual([{ rolconnlimit: 12 }]);
  });

  test('a statement is hidden until it is asked for, and can be cancelled', async () => {
    const running = (await connectAs('acme.com'))
      .query(`select pg_sleep(200), '${MARKUP}'`)
      .catch(({ code }) => code);
    await open('/activity');
    await rows().getByRole('link', { name: 'acme.com' }).first().click();
    await button('Show statements…').waitFor();
    expect(await tab.page.content()).not.toContain('pg_sleep');
    await act('Show statements…', 'Show statements');
    await see(`select pg_sleep(200), '${MARKUP}'`);
    expect(await tab.violations()).toEqual([]);

    await act('Cancel…', 'Cancel query');
    expect(await running).toBe('57014');
    expect((await control.history('acme.com', { type: 'StatementsRequested' })).items).toHaveLength(1);
  });

  test("a tenant's other actions reach the fleet", async () => {
    await open('/tenants/acme.com/backups');
    await act('Verify…', 'Verify', {}, row('On request'));
    await see(/On request, verified/);
    await act('Delete…', 'Delete backup', { 'Type acme.com': 'acme.com' }, row('What a restore replaced'));
    expect((await control.listBackups('acme.com')).items).toMatchObject([{ origin: 'requested' }]);

    await button('Clone…', row('On request')).click();
    await tab.page.getByLabel('Domain').fill('training');
    await tab.page.getByLabel('Make it a sandbox').check();
    await button('Clone').click();
    await tab.page.getByRole('heading', { name: 'training' }).waitFor();
    await link('Settings').click();
    await settled('training');
    expect(await contactsOf('training')).toEqual(['Before']);

    await act('Add domain…', 'Add domain', { Domain: 'Übung.example' });
    await act('Remove…', 'Remove domain', {}, row('xn--bung-zra.example'));
    await act('Change password…', 'Change password');
    await act('Reset…', 'Reset sandbox', { 'Type training': 'training' });
    await settled('training');
    expect(await contactsOf('training')).toEqual([]);
    // Nothing listens on port 1.
    await act('Recover…', 'Recover', {
      Host: '127.0.0.1',
      Port: '1',
      'Its admin': 'u',
      Password: 'p',
      'Type training': 'training',
    });
    await see('ECONNREFUSED');
    const blocker = await connectAs('training');
    await blocker.query('begin');
    await act('Move…', 'Move');
    await act('Stop…', 'Stop it');
    await see('It was cancelled');
    await blocker.query('commit');
    await act('Add schema…', 'Add schema', { Name: 'north' });
    await row('north').waitFor();

    const { items } = await control.history('training');
    expect(
      items
        .filter(({ actor }) => actor !== 'worker')
        .map(({ type }) => type)
        .reverse(),
    ).toEqual([
      'TenantRegistered',
      'DomainAdded',
      'DomainRemoved',
      'TenantRotationRequested',
      'TenantResetRequested',
      'TransferRequested',
      'TransferRequested',
      'TransferCancelled',
      'SchemaRequested',
    ]);
    for (const operation of ['delete', 'purge']) await control[operation]('training');
  });

  test('a database that the registry has forgotten is given back, but only to its own tenant', async () => {
    await control.register({ domain: 'initech.com' });
    const { id, database } = await settled('initech.com');
    await api('initech.com', '/contacts', { name: 'Kept' });
    // A claimed spare says whose it is only once the worker has marked it.
    await eventually(async () => {
      const tenant = await getTenant(table, id);
      return !!tenant.marked && !tenant.dueAt && commit(table, purgeWrites(tenant)).then(() => true);
    });

    await open('/');
    await see(`No tenant has the database ${database}`);
    await see('It was that of initech.com.');
    await button('Give back…').click();
    await tab.page.getByLabel('Domain').fill('stranger.com');
    await button('Give back').click();
    await see('belongs to initech.com, not to stranger.com');
    await button('Not now').click();
    await act('Give back…', 'Give back');
    expect(await settled('initech.com')).toMatchObject({ id, database, status: 'active' });
    expect(await contactsOf('initech.com')).toEqual(['Kept']);
  });

  test('a drift check names what was made by hand, and a schema that cannot be made is withdrawn', async () => {
    const { cluster, database } = await control.get('initech.com');
    const { adminUrl } = stack.clusters.find(({ id }) => id === cluster);
    await query(adminUrl, 'create schema by_hand; create table by_hand.notes ()', [], database);

    await open('/rollouts');
    await act('Check for drift…', 'Check');
    await see('extra schema by_hand');
    expect(await tab.violations()).toEqual([]);
    await link('initech.com').click();
    await link('Settings').click();
    await act('Add schema…', 'Add schema', { Name: 'by_hand' });
    await see('Choose another name');
    await act('Withdraw…', 'Withdraw', {}, row('by_hand'));
    expect((await control.listSchemas('initech.com')).items).toEqual([]);
    for (const operation of ['delete', 'purge']) await control[operation]('initech.com');
    await eventually(async () => !(await findTenant(table, 'initech.com')));
  });

  test('names, metadata, reasons and errors stay text, and a failed rollout needs attention', async () => {
    await open('/tenants/globex.com/settings');
    await act('Rename…', 'Rename', { Name: MARKUP, Reason: MARKUP });
    await act('Edit metadata…', 'Save', { JSON: JSON.stringify({ [MARKUP]: MARKUP }) });
    expect(await control.get('globex.com')).toMatchObject({ name: MARKUP, metadata: { [MARKUP]: MARKUP } });
    writeFileSync(
      join(migrations, '002_bad.sql'),
      `do $$ begin if exists (select from contacts) then raise '${MARKUP}'; end if; end $$;`,
    );
    const { items: rollouts } = await control.listRollouts();
    await link('Rollouts and moves').click();
    await button('Start a rollout…').click();
    await tab.page.getByLabel('Dry run').press('Enter');
    await button('Not now').click();
    expect((await control.listRollouts()).items).toHaveLength(rollouts.length);
    await act('Start a rollout…', 'Start rollout');
    await see('002_bad');
    await see(MARKUP);
    const rollout = tab.path();

    for (const path of [
      rollout,
      '/',
      '/tenants',
      '/history',
      '/tenants/globex.com/settings',
      '/tenants/globex.com/history',
    ]) {
      await open(path);
      await see(MARKUP);
      expect([path, await tab.page.locator('main :is(img, script)').count()]).toEqual([path, 0]);
    }
    await link(/^Overview \d/).click();
    await link('The last rollout failed').click();
    expect(tab.path()).toBe(rollout);
  });

  test('every view opens from its own address, passes the accessibility check, and fits a phone', async () => {
    await eventually(async () => (await control.tenantUsage('acme.com')).latest?.busy !== undefined);
    const { id } = (await control.status()).rollout;
    const views = {
      '/': 'Recent changes',
      '/tenants?sort=size&cluster=local-2': 'Acme Bank',
      '/tenants/acme.com?days=7': 'Transactions per second',
      '/tenants/acme.com/activity': 'As of',
      '/tenants/acme.com/backups': 'On request',
      '/tenants/acme.com/history': 'Rebalancing',
      '/tenants/acme.com/settings': '12 connections',
      '/tenants/nobody.com': 'No tenant is registered',
      '/activity?cluster=local-1': 'As of',
      '/clusters': 'statements at once',
      '/rollouts': 'Restore succeeded',
      [`/rollouts/${id}`]: 'Failures',
      '/history?type=TenantSuspended': 'Invoice 4711',
      '/nowhere': 'There is nothing at this address',
    };
    for (const [path, text] of Object.entries(views)) {
      await tab.page.setViewportSize({ width: 1280, height: 800 });
      await open(path);
      await see(text);
      expect(await tab.violations()).toEqual([]);
      await tab.page.setViewportSize({ width: 375, height: 700 });
      await eventually(
        () => tab.page.evaluate('document.documentElement.scrollWidth <= innerWidth'),
        5000,
      ).catch(() => {
        throw new Error(`${path} is wider than a phone.`);
      });
    }
  });

  test('a tenant is deleted, brought back and purged, and a cluster closed, opened and drained', async () => {
    await open('/tenants/globex.com/settings');
    const typed = { 'Type globex.com': 'globex.com' };
    await act('Delete…', 'Delete tenant', { ...typed, Reason: 'By mistake' });
    await act('Undo deletion…', 'Undo deletion');
    expect((await control.history('globex.com', { type: 'TenantDeleted' })).items).toMatchObject([
      { reason: 'By mistake' },
    ]);
    await act('Delete…', 'Delete tenant', typed);
    await see(/Its data is erased for good on/);
    await act('Purge…', 'Purge tenant', { ...typed, Reason: 'Erasure request 42' });
    await see('This tenant was purged');
    await see('Erasure request 42');

    await open('/clusters');
    const cluster = tab.page.getByRole('region', { name: 'local-1' });
    await act('Close…', 'Close cluster', {}, cluster);
    expect((await control.status()).clusters.map(({ closed }) => closed)).toEqual([true, false]);
    await act('Open…', 'Open cluster', {}, cluster);
    await act('Drain…', 'Drain cluster', { 'Type local-1': 'local-1' }, cluster);
    await cluster.getByText('drained').waitFor();
  });

  test('the list is paged and sorted through its address', async () => {
    for (let n = 100; n < 160; n++) {
      const tenant = {
        id: `t_${String(n).repeat(7).slice(1)}`,
        domains: [`b${n}`],
        name: `b${n}`,
        status: 'suspended',
        revision: 1,
      };
      await commit(
        table,
        newTenantWrites({ ...tenant, sandbox: false, pending: false, createdAt: new Date().toISOString() }),
      );
    }
    const shows = (first, count) =>
      eventually(async () => ((cells) => cells[0] === first && cells.length === count)(await firstCells()));
    await open('/tenants?status=suspended');
    await shows('b100', 50);
    await button('Next').click();
    await shows('b150', 10);
    await tab.page.reload();
    await shows('b150', 10);
    await button('First page').click();
    await shows('b100', 50);

    await tab.page.getByLabel('Status').selectOption('');
    await button('Size').click();
    await shows('Acme Bank acme.com', 1);
    expect(tab.path()).toBe('/tenants?sort=size');
  });

  test('it shows that it is loading, says when the fleet or the console is away, and recovers', async () => {
    const { page } = tab;
    const { promise: released, resolve: release } = Promise.withResolvers();
    const problem = { status: 502, code: 'api_unreachable', detail: 'No answer from the fleet.' };
    await page.route('**/admin/status*', (route) =>
      released.then(() => route.fulfill({ status: 502, json: problem })),
    );
    await open('/clusters');
    await page.getByRole('status', { name: 'Loading' }).waitFor();
    release();
    await see('No answer from the fleet.');
    expect(await tab.violations()).toEqual([]);

    await page.unrouteAll();
    await button('Try again').click();
    await see('local-2');
    await site.stop();
    const lookAgain = () =>
      page.evaluate("document.dispatchEvent(new Event('visibilitychange', { bubbles: true }))");
    await lookAgain();
    await see(/The console has stopped.*may be out of date/);
    await see('local-2');

    // A new run on this port may be of another fleet. A new tab stores its token, which this one must not take up.
    site = await startConsole(new AdminApi(new URL(stack.url), {}), Number(new URL(site.url).port));
    const other = await page.context().newPage();
    await other.goto(site.url);
    await other.getByText('Needs attention').waitFor();
    await lookAgain();
    await see('This tab has no token');
  });
});
