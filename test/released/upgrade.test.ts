import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { DynamoDBClient, paginateScan } from '@aws-sdk/client-dynamodb';
import { unmarshall } from '@aws-sdk/util-dynamodb';
import { eventually, query, tempFolder } from '../support/servers.ts';
import { operationsOf, schemaOf, valueFaults } from './support/openapi.ts';
import {
  checkOut,
  load,
  nodeJson,
  openApiOf,
  referenceRows,
  RELEASES,
  TODAY,
  upgradedProject,
} from './support/releases.ts';

const logRun = (file) => `insert into public.runs (file) values ('${file}');`;

// Each would succeed a second time, and leave a row to show it. Their forms are those that a checksum has to survive.
const MIGRATIONS = {
  '002_runs.sql': `create table if not exists runs (file text, at timestamptz default clock_timestamp());\n${logRun('002')}\n`,
  '003_windows.sql': `\ufeff-- Saved on Windows, by Zoë.\r\n${logRun('003')}\r\n`,
  '004_sections.sql': `-- migrate:up\n${logRun('004')}\n\n-- migrate:down\ndelete from runs;\n`,
  '005_steps.sql': `${logRun('005')}\ncreate index concurrently if not exists by_name on contacts (name);\n`,
};
const FIRST = [{ domain: 'active.com', name: 'Zoë & Co' }, { idempotencyKey: 'signup-1' }];
const SERVED = ['active.com', 'rotated.com', 'sandbox.com', 'adopted.com'];
const STOPPED = ['suspended.com', 'deleted.com'];

// One data folder is filled by the release, and then served by today's code. The tests share it, in order.
describe.each(RELEASES)('after an upgrade from $version', (release) => {
  let released, project, options, operations, stack, old, now, before;
  const called = new Set();

  /** A router and a control of one version. The router reads the registry on every call. */
  async function connect(root) {
    const [{ createTenancy }, { createControl }] = [
      await load(root, 'tenantdb'),
      await load(root, 'tenantdb/control'),
    ];
    const tenancy = createTenancy({ env: stack.env, routeTtlMs: 0, logger: { warn() {} } });
    const control = createControl({ env: stack.env });
    const rows = async (text, values) => (await tenancy.pool.query(text, values)).rows;
    return {
      tenancy,
      control,
      rows,
      sql: (domain, text, values) => tenancy.run(domain, () => rows(text, values)),
      inSchema: (domain, name, text) => tenancy.run(domain, () => tenancy.withSchema(name, () => rows(text))),
      close: () => tenancy.close().finally(() => control.close()),
    };
  }

  /** Calls the admin API as the release described it, and holds the answer to that description. */
  async function admin(operationId, names = [], body) {
    const { method, path, responses } = operations[operationId];
    const left = [...names];
    const response = await fetch(stack.url + path.replace(/{\w+}/g, () => left.shift()), {
      method,
      ...(body && { headers: { 'content-type': 'application/json' }, body: JSON.stringify(body) }),
    });
    const text = await response.text();
    if (!response.ok) throw new Error(`${method} ${path} answered ${response.status}: ${text}`);
    const answer = text ? JSON.parse(text) : undefined;
    expect(Object.keys(responses)).toContain(String(response.status));
    expect(valueFaults(schemaOf(responses[response.status]), answer, `${method} ${path}`)).toEqual([]);
    called.add(operationId);
    return answer;
  }

  const settled = (domain) =>
    eventually(async () => {
      const tenant = await admin('get', [domain]);
      expect(tenant).toMatchObject({ pending: false });
      return tenant;
    });
  const change = (operationId, domain, ...names) =>
    admin(operationId, [domain, ...names]).then(() => settled(domain));
  const register = (domain, fields) =>
    admin('register', [], { domain, ...fields }).then(() => settled(domain));
  const stocked = () =>
    eventually(async () => expect((await admin('status')).spares.ready).toBe(options.spares));

  async function rotateKeyring() {
    await admin('rotateKeyring');
    await eventually(async () => expect((await admin('status')).keyring).toMatchObject({ pending: false }));
  }

  async function rollOut(body = {}) {
    const { id } = await admin('startRollout', [], body);
    return eventually(async () => {
      const rollout = await admin('getRollout', [id]);
      return rollout.status !== 'running' && rollout;
    });
  }

  /** A database that tenantdb did not make, and its login. */
  async function outsideDatabase(name) {
    const { adminUrl } = stack.clusters[0];
    await query(adminUrl, `create role ${name} login password 'pässword'; grant ${name} to current_user`);
    await query(adminUrl, `create database ${name} owner ${name}`);
    const { hostname: host, port } = new URL(adminUrl);
    return { host, port: Number(port), database: name, user: name, password: 'pässword', tls: false };
  }

  async function registryItems() {
    const { AWS_REGION, AWS_ENDPOINT_URL_DYNAMODB, AWS_ACCESS_KEY_ID, TENANTDB_TABLE } = stack.env;
    const client = new DynamoDBClient({
      region: AWS_REGION,
      endpoint: AWS_ENDPOINT_URL_DYNAMODB,
      credentials: { accessKeyId: AWS_ACCESS_KEY_ID, secretAccessKey: 'local' },
    });
    const items = [];
    for await (const page of paginateScan({ client }, { TableName: TENANTDB_TABLE, ConsistentRead: true })) {
      items.push(...page.Items.map((item) => unmarshall(item)));
    }
    client.destroy();
    return items;
  }

  const contentsOf = async ({ sql }, domain) => ({
    contacts: await sql(domain, 'select id, name, email from contacts order by id'),
    runs: await sql(domain, 'select file, at::text from runs order by at'),
  });

  async function readRegistry({ control }, rolloutId) {
    const { tenants, schemaVersion, schemaVersions, keyring, spares, stuck } = await control.status();
    // A cluster moves to another port if its own was taken between the two runs.
    const withoutPorts = ({ members, ...source }) => ({
      ...source,
      members: members.map(({ port, ...member }) => member),
    });
    return {
      tenants: (await control.list()).items,
      byDomain: await Promise.all([...SERVED, ...STOPPED, 'alias.com'].map((domain) => control.get(domain))),
      schemas: (await control.listSchemas('active.com')).items,
      sources: (await control.listSources()).items.map(withoutPorts),
      rollout: await control.getRollout(rolloutId),
      status: { tenants, schemaVersion, schemaVersions, keyring, spares, stuck },
    };
  }

  /** Leaves something of every kind in the folder, and gives what the release itself reads there. */
  async function fill() {
    await old.control.register(...FIRST);
    for (const domain of ['rotated.com', ...STOPPED]) await admin('register', [], { domain });
    await admin('register', [], { domain: 'sandbox.com', sandbox: true, lifetimeSeconds: 86_400 });
    const database = await outsideDatabase('legacy');
    await admin('adopt', [], { domain: 'adopted.com', database, baseline: 'none' });
    await admin('putSource', ['reports'], {
      members: [await outsideDatabase('reports')],
      strategy: 'random',
    });

    const contents = {};
    for (const domain of [...SERVED, ...STOPPED]) {
      await settled(domain);
      await old.sql(domain, 'insert into contacts (name) values ($1)', [`Zoë of ${domain}`]);
      contents[domain] = await contentsOf(old, domain);
    }
    await change('addSchema', 'active.com', 'north');
    await old.inSchema('active.com', 'north', `insert into calls (contact_id, notes) values (1, 'Rang')`);
    await old.tenancy.withSource('reports', () => old.rows('create table totals as select 42 as total'));
    for (const domain of ['alias.com', 'former.com']) await admin('addDomain', ['active.com', domain]);
    await admin('removeDomain', ['active.com', 'former.com']);
    await rotateKeyring();
    await change('rotate', 'rotated.com');
    await change('suspend', 'suspended.com');
    await change('delete', 'deleted.com');
    await stocked();
    const rollout = await rollOut({ recheck: true });
    expect(rollout).toMatchObject({ status: 'succeeded', failed: 0 });
    const registry = await readRegistry(old, rollout.id);
    const firstAnswer = await old.control.register(...FIRST);

    // It expires between the two runs.
    const expiring = await register('expiring.com', { sandbox: true, lifetimeSeconds: 3 });
    await stocked();
    return { contents, registry, firstAnswer, expiring, databases: await databases() };
  }

  const databases = async () =>
    (await query(stack.clusters[0].adminUrl, 'select datname from pg_database')).map((row) => row.datname);

  async function stop() {
    await Promise.all([old?.close(), now?.close()]);
    await stack?.stop();
    stack = old = now = undefined;
  }

  beforeAll(async () => {
    released = checkOut(release);
    project = upgradedProject(released);
    operations = operationsOf(openApiOf(released));
    options = {
      dir: join(tempFolder(), 'data'),
      migrations: join(project, 'api/migrations'),
      schemaMigrations: join(project, 'api/schema-migrations'),
      seed: join(project, 'api/seed'),
      spares: 2,
    };
    for (const [name, text] of Object.entries(MIGRATIONS))
      writeFileSync(join(options.migrations, name), text);

    stack = await (await load(released, 'tenantdb/testing')).startLocalStack(options);
    old = await connect(released);
    before = await fill();
    before.keys = new Set((await registryItems()).map(({ pk }) => pk));
    await stop();
    called.clear();
    await sleep(Math.max(0, Date.parse(before.expiring.expiresAt) - Date.now()));

    const handler = join(project, 'api/handler.ts');
    stack = await (await load(TODAY, 'tenantdb/testing')).startLocalStack({ ...options, handler });
    [old, now] = [await connect(released), await connect(TODAY)];
  }, 240_000);
  afterAll(stop);

  describe('the data folder', () => {
    test('loses a sandbox that expired meanwhile, and nothing else', async () => {
      await eventually(() =>
        expect(now.control.get(before.expiring.id)).rejects.toMatchObject({ code: 'tenant_unknown' }),
      );
      const left = await databases();
      expect(before.databases.filter((name) => !left.includes(name))).toEqual([before.expiring.database]);
    });

    test('has the same tenants, domains, schemas, sources, rollout and counts', async () => {
      const { registry } = before;
      expect(registry.status.tenants).toMatchObject({ active: SERVED.length, suspended: 1, deleted: 1 });
      expect(await readRegistry(now, registry.rollout.id)).toMatchObject(registry);
    });

    test.each(SERVED)('opens the password of %s, and has its rows', async (domain) => {
      const contents = await contentsOf(now, domain);
      expect(contents.contacts.at(-1).name).toBe(`Zoë of ${domain}`);
      expect(contents).toEqual(before.contents[domain]);
    });

    test('has the rows of an application schema and of a shared source', async () => {
      expect(await now.inSchema('alias.com', 'north', 'select notes from calls')).toEqual([
        { notes: 'Rang' },
      ]);
      const totals = await now.tenancy.withSource('reports', () => now.rows('select total from totals'));
      expect(totals).toEqual([{ total: 42 }]);
    });

    test('has tenants that a search finds, and that are measured unless they were adopted', async () => {
      const domainsOf = ({ items }) => items.map((item) => item.domain ?? item.domains[0]).sort();
      const all = domainsOf(await now.control.list());
      expect(all).toContain('adopted.com');
      await eventually(
        async () => expect(domainsOf(await now.control.list({ search: '.COM' }))).toEqual(all),
        90_000,
      );
      await eventually(
        async () =>
          expect(domainsOf(await now.control.usage())).toEqual(
            all.filter((domain) => domain !== 'adopted.com'),
          ),
        90_000,
      );
    }, 200_000);

    test('has a spare that a new tenant claims', async () => {
      const tenant = await admin('register', [], { domain: 'claimant.com' });
      expect(tenant.status).toBe('active');
      expect(before.databases).toContain(tenant.database);
      expect((await contentsOf(now, 'claimant.com')).runs).toHaveLength(Object.keys(MIGRATIONS).length);
    });

    test('remembers an idempotency key and a released domain', async () => {
      const [registration, key] = FIRST;
      expect(await now.control.register(registration, key)).toMatchObject(before.firstAnswer);
      await expect(now.control.register({ domain: 'other.com' }, key)).rejects.toMatchObject({
        code: 'idempotency_mismatch',
      });
      await expect(now.control.register({ domain: 'former.com' })).rejects.toMatchObject({
        code: 'domain_taken',
      });
    });

    test.each([
      ['suspended.com', 'tenant_suspended', 'resume'],
      ['deleted.com', 'tenant_unknown', 'restore'],
    ])('refuses %s with %s, and has its rows after %s', async (domain, code, operationId) => {
      await expect(contentsOf(now, domain)).rejects.toMatchObject({ code });
      await change(operationId, domain);
      expect(await contentsOf(now, domain)).toEqual(before.contents[domain]);
    });

    test('runs no migration again, and takes new ones on top, which the released router sees', async () => {
      writeFileSync(join(options.migrations, '006_new.sql'), `create table added ();\n${logRun('006')}`);
      writeFileSync(
        join(options.schemaMigrations, '002_new.sql'),
        'alter table calls add added int default 7;',
      );
      expect(await rollOut({ recheck: true })).toMatchObject({ status: 'succeeded', failures: [] });

      for (const domain of [...SERVED, ...STOPPED]) {
        const { contacts, runs } = before.contents[domain];
        const added = { file: '006', at: expect.any(String) };
        expect(await contentsOf(now, domain)).toEqual({ contacts, runs: [...runs, added] });
        expect(await old.sql(domain, 'insert into added default values returning 1 as n')).toEqual([
          { n: 1 },
        ]);
      }
      const calls = await old.inSchema('active.com', 'north', 'select notes, added from calls');
      expect(calls).toEqual([{ notes: 'Rang', added: 7 }]);
    });

    test('resets an old sandbox to its seed', async () => {
      await change('reset', 'sandbox.com');
      const seeded = before.contents['sandbox.com'].contacts.slice(0, -1);
      expect(seeded).not.toEqual([]);
      expect((await contentsOf(now, 'sandbox.com')).contacts).toEqual(seeded);
    });
  });

  describe('the released router', () => {
    const whoami = async (domain) => (await old.sql(domain, 'select current_database() as name'))[0].name;
    let tenant;
    beforeAll(async () => void (tenant = await register('new.com')));

    test('serves a new tenant, by each of its names, in its own database', async () => {
      await admin('addDomain', ['new.com', 'newer.com']);
      for (const name of ['new.com', 'newer.com', tenant.id])
        expect(await whoami(name)).toBe(tenant.database);
      await admin('removeDomain', ['new.com', 'newer.com']);
      await expect(whoami('newer.com')).rejects.toMatchObject({ code: 'tenant_unknown' });

      const visited = [];
      await old.tenancy.forEachTenant(({ id }) => visited.push(id));
      expect(visited).toContain(tenant.id);
    });

    test('serves a tenant that has metadata, under its own limits', async () => {
      await old.sql('rotated.com', 'select');
      await now.control.update('rotated.com', {
        metadata: { plan: 'gold' },
        limits: { statementTimeoutMs: 9000 },
      });
      await settled('rotated.com');
      expect(await old.sql('rotated.com', 'show statement_timeout')).toEqual([{ statement_timeout: '9s' }]);
    });

    test('connects after the password is rotated, and after the keyring is', async () => {
      const sealed = async () =>
        (await registryItems()).find(({ pk }) => pk === 'domain#new.com').database.sealedPassword;
      for (const rotate of [() => change('rotate', 'new.com'), rotateKeyring]) {
        const was = await sealed();
        await rotate();
        expect(await sealed()).not.toBe(was);
        // An open connection would need no password.
        await old.tenancy.close();
        expect(await whoami('new.com')).toBe(tenant.database);
      }
      expect((await contentsOf(old, 'rotated.com')).contacts).toEqual(
        before.contents['rotated.com'].contacts,
      );
    });

    test.each([
      ['suspend', 'tenant_suspended', 'resume'],
      ['delete', 'tenant_unknown', 'restore'],
    ])('after %s refuses with %s, and serves again after %s', async (there, code, back) => {
      await change(there, 'new.com');
      await expect(whoami('new.com')).rejects.toMatchObject({ code });
      await change(back, 'new.com');
      expect(await whoami('new.com')).toBe(tenant.database);
    });

    test('reaches a new application schema and a new shared source', async () => {
      await change('addSchema', 'new.com', 'south');
      const inSouth = await old.inSchema('new.com', 'south', 'select current_schema(), count(*) from calls');
      expect(inSouth).toEqual([{ current_schema: 'south', count: '0' }]);

      await admin('putSource', ['search'], { members: [await outsideDatabase('search')] });
      const inSearch = await old.tenancy.withSource('search', () => old.rows('select current_database()'));
      expect(inSearch).toEqual([{ current_database: 'search' }]);
    });

    test("exchanges queued messages and events with today's, each for its tenant", async () => {
      const context = { getRemainingTimeInMillis: () => 30_000 };
      for (const [{ tenancy: sender }, { tenancy: receiver }] of [
        [old, now],
        [now, old],
      ]) {
        const [message, entry] = await sender.run('new.com', () => [
          sender.stampMessage({ MessageBody: '{}' }),
          sender.stampEvent({ Detail: '{}' }),
        ]);
        const messageAttributes = Object.fromEntries(
          Object.entries(message.MessageAttributes).map(([name, { DataType, StringValue }]) => [
            name,
            { dataType: DataType, stringValue: StringValue },
          ]),
        );
        const seen = [];
        const note = () => void seen.push(receiver.current().id);
        const record = { messageId: '1', body: message.MessageBody, attributes: {}, messageAttributes };
        await receiver.sqsHandler(note)({ Records: [record] }, context);
        await receiver.eventHandler(note)({ detail: JSON.parse(entry.Detail) }, context);
        expect(seen).toEqual([tenant.id, tenant.id]);
      }
    });
  });

  describe('a released program', () => {
    test("has its changes through the released tenantdb/control carried out by today's worker", async () => {
      await old.control.register({ domain: 'signup.com', sandbox: true });
      await settled('signup.com');
      expect((await contentsOf(now, 'signup.com')).contacts).not.toEqual([]);
    });

    test("serves requests on today's library: the example API", async () => {
      const get = async (domain) => {
        const response = await fetch(`${stack.url}/contacts`, { headers: { domain } });
        return [response.status, await response.json()];
      };
      expect(await get('alias.com')).toEqual([200, { items: [{ id: '1', name: 'Zoë of active.com' }] }]);
      expect(await get('nobody.com')).toMatchObject([404, { code: 'tenant_unknown' }]);
    });

    test('finds every function and member at run time', async () => {
      const kindsOf = (object, names) => names.map((name) => [name, typeof object[name]]);
      const pairs = [
        [old.tenancy, now.tenancy],
        [old.control, now.control],
      ];
      for (const name of ['tenantdb', 'tenantdb/control', 'tenantdb/testing']) {
        pairs.push([await load(released, name), await load(TODAY, name)]);
      }
      for (const [was, is] of pairs) {
        const names = Object.keys(was);
        expect(names).not.toEqual([]);
        expect(kindsOf(is, names)).toEqual(kindsOf(was, names));
      }
    });

    test.each([
      ['tenants list', []],
      ['sql', ['--tenant', 'active.com', 'select id, name from contacts']],
    ])('reads the same JSON from tenantdb %s', async (command, rest) => {
      const args = [...command.split(' '), ...rest, '--dir', options.dir, '--json'];
      const run = (root) => nodeJson(join(root, 'bin/tenantdb.ts'), ...args);
      const [was, is] = await Promise.all([released, TODAY].map(run));
      expect(JSON.stringify(was)).toContain('Zoë');
      expect(is).toMatchObject(was);
    });

    // The last two count what the tests above have done, and add the rest.
    test('gets the described answer from every admin route', async () => {
      await admin('adopt', [], {
        domain: 'late.com',
        database: await outsideDatabase('late'),
        baseline: 'none',
      });
      await settled('late.com');
      for (const operationId of ['list', 'listSources']) await admin(operationId);
      await admin('listSchemas', ['active.com']);
      await admin('cancelSchema', ['active.com', 'unasked']);
      await admin('removeSource', ['search']);
      for (const operationId of ['closeCluster', 'openCluster'])
        await admin(operationId, [stack.clusters[0].id]);
      expect([...called].sort()).toEqual(Object.keys(operations).sort());
    });

    test('is told of every type of event, with its fields', async () => {
      const broken = join(options.migrations, '007_broken.sql');
      writeFileSync(broken, 'select 1 / 0;');
      expect(await rollOut({ maxFailures: 0 })).toMatchObject({ status: 'failed' });
      rmSync(broken);

      // The local bus has no listener but the worker, so events are read where they wait to be published.
      const events = (await registryItems()).filter(({ pk, sk }) => sk === 'event' && !before.keys.has(pk));
      const rows = referenceRows(released, 'Events').filter(({ text }) => !text.includes('Build nothing'));
      const faults = rows.flatMap(({ cells: [types, , further] }) => {
        const sent = events.filter(({ type }) => types.includes(type));
        const ofTenant = /^(Tenant|Domain|Schema)/.test(types[0]) ? ['tenantId', 'domains'] : [];
        return [
          ...types.filter((name) => !sent.some(({ type }) => type === name)).map((name) => `No ${name}`),
          ...['id', 'version', 'occurredAt', ...ofTenant, ...further]
            .filter((field) => !sent.some(({ detail }) => field in detail))
            .map((field) => `No ${field} in ${types.join(' or ')}`),
        ];
      });
      expect(rows.flatMap(({ cells }) => cells[0])).toContain('TenantActivated');
      expect(faults).toEqual([]);
    });
  });
});
