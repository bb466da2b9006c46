import { cpSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Duration } from 'aws-cdk-lib';
import { Schedule } from 'aws-cdk-lib/aws-events';
import { ROUTES } from '../../lib/admin-api/routes.ts';
import { TenantFanOut, TenantFunction } from '../../lib/cdk/index.ts';
import { bundledCode } from '../../lib/cdk/lambda/code.ts';
import { LONG_WORK_EVENT_TYPES, WORKER_EVENT_TYPES } from '../../lib/model/events.ts';
import { METRIC_NAMESPACE } from '../../lib/model/telemetry.ts';
import { eventually, query, tempFolder } from '../support/servers.ts';
import { Deployment } from './support/deployment.ts';
import { connects, matches, statementsOf, violations } from './support/reach.ts';
import { EXAMPLE, example, folderOf, newApp, plainFunction } from './support/synth.ts';
import { startTlsPostgres } from './support/tls.ts';

// One deployment lives through these tests in order. Its bundles run far from any node_modules.

const SLOW = 180_000;
let postgres, second, authority, deployment;
/** Shared by every synthesis, so that the CDK bundles again only what has changed. */
const outdir = tempFolder();
const routesCalled = new Set();
let checked = 0;

function synthesize(props = {}) {
  const { stack, databases } = example({
    app: newApp({ bundle: true, outdir }),
    props: { spares: 2, backups: { everyHours: 24 }, ...props },
  });
  const fixture = (id, name) =>
    new TenantFunction(stack, id, { databases, entry: `test/cdk/fixtures/${name}.ts` });
  fixture('Report', 'report');
  new TenantFanOut(stack, 'Nightly', {
    databases,
    handler: fixture('Job', 'job'),
    schedule: Schedule.expression('rate(1 day)'),
  });
  databases.grantRegistration(
    plainFunction(stack, 'SignUp', {
      code: bundledCode('test/cdk/fixtures/sign-up.ts'),
      timeout: Duration.seconds(29),
    }),
  );
  return stack;
}

/** Calls an operation of the admin API, and lets the worker do what follows from it. */
async function admin(operation, parameters = {}, body?) {
  const answer = await request(operation, parameters, body);
  await deployment.settle();
  return answer;
}

async function request(operation, parameters = {}, body?) {
  const { method, path } = ROUTES[operation];
  const filled = path.replace(/{(\w+)}/g, (_, name) => parameters[name]);
  const answer = await deployment.request('DatabasesAdminApi', method, filled, { body });
  if (answer.status >= 300) throw new Error(`${method} ${filled}: ${JSON.stringify(answer)}`);
  routesCalled.add(operation);
  return answer.body;
}

const asTenant = (domain, path) => deployment.request('Api', 'GET', path, { headers: { domain } });
const sweep = () => (deployment.tick('DatabasesEventsSweep'), deployment.settle());
const tenantDatabases = async () =>
  (await query(postgres.superuserUrl, 'select datname from pg_database order by 1')).map(
    ({ datname }) => datname,
  );

beforeAll(async () => {
  ({ postgres, authority } = await startTlsPostgres());
  deployment = await Deployment.start(synthesize(), postgres, authority);
}, SLOW);

afterAll(async () => {
  await deployment?.stop();
  await postgres?.close();
  await second?.close();
});

afterEach(() => {
  const calls = deployment.calls.slice(checked);
  checked += calls.length;
  expect(violations(deployment.template, calls)).toEqual([]);
});

test(
  'the first deployment ends with the spares ready, even if a sweep comes before it',
  async () => {
    await sweep();
    await deployment.rollOut('Create');
    expect((await admin('status')).spares).toMatchObject({ ready: 2, target: 2 });
  },
  SLOW,
);

test('a registration is routable at once over verified TLS, and its spare is replaced', async () => {
  const { id, database } = await admin('register', {}, { domain: 'acme.com' });

  expect(await asTenant('acme.com', '/whoami')).toEqual({ status: 200, body: { tenant: id, database } });
  expect(
    await query(
      postgres.superuserUrl,
      'select ssl from pg_stat_ssl join pg_stat_activity using (pid) where datname = $1',
      [database],
    ),
  ).toContainEqual({ ssl: true });
  expect((await admin('status')).spares.ready).toBe(2);
});

test(
  'a sign-up function can register with a retry, and with no spare left',
  async () => {
    const signUps = [];
    for (const domain of ['a.test', 'a.test', 'b.test', 'c.test'])
      signUps.push(await deployment.invoke('SignUp', { domain }));
    expect(signUps.map(({ status }) => status)).toEqual(['active', 'active', 'active', 'provisioning']);
    await expect(deployment.invoke('SignUp', { domain: 'acme.com' })).rejects.toThrow(
      /belongs to another tenant/,
    );
    await deployment.settle();
    expect((await admin('get', { tenant: 'c.test' })).status).toBe('active');
  },
  SLOW,
);

test(
  'the everyday operations of the admin API do their work',
  async () => {
    const [acme, demo] = [{ tenant: 'acme.com' }, { tenant: 'demo' }];
    await query(postgres.superuserUrl, "create role legacy login password 'legacy-password'");
    await query(postgres.superuserUrl, 'create database legacy owner legacy');
    const legacy = {
      host: 'localhost',
      port: postgres.port,
      database: 'legacy',
      user: 'legacy',
      password: 'legacy-password',
    };

    await admin('adopt', {}, { domain: 'legacy.test', database: legacy });
    await admin('register', {}, { domain: 'demo', sandbox: true });
    await admin('reset', demo);
    for (const operation of ['suspend', 'resume', 'rotate']) await admin(operation, acme);
    for (const operation of ['addDomain', 'removeDomain'])
      await admin(operation, { ...acme, domain: 'acme.org' });
    await admin('addSchema', { ...acme, name: 'north' });
    await admin('listSchemas', acme);
    for (const operation of ['closeCluster', 'openCluster']) await admin(operation, { id: 'main' });
    for (const name of ['reporting', 'old']) await admin('putSource', { name }, { members: [legacy] });
    await admin('removeSource', { name: 'old' });
    await admin('listSources');
    await admin('rotateKeyring');
    const { id } = await admin('startRollout', {}, { recheck: true });
    expect((await admin('getRollout', { id })).status).toBe('succeeded');
    const migrations = [{ name: '001_create_contacts', checksum: 'a'.repeat(64) }];
    const preview = await admin('previewRepair', {}, { action: 'accept', migrations });
    expect((await admin('getRollout', await admin('applyRepair', preview))).repairs).toHaveLength(6);
    const check = await admin('getRollout', await admin('checkDrift'));
    expect(check).toMatchObject({ status: 'succeeded', drifted: [], planned: [] });

    // Only a schema that the worker has not made yet can be cancelled.
    await request('addSchema', { ...demo, name: 'south' });
    await admin('cancelSchema', { ...demo, name: 'south' });
    await admin('delete', { tenant: 'a.test' });
    await admin('restore', { tenant: 'a.test' });
    await admin('register', {}, { domain: 'gone.test' });
    for (const operation of ['delete', 'purge']) await admin(operation, { tenant: 'gone.test' });
    await admin('update', acme, { name: 'Acme', limits: { connections: 50 } });
    await sweep();
    for (const operation of ['usage', 'history', 'fleetHistory', 'listRollouts'])
      expect((await admin(operation, acme)).items).not.toEqual([]);
    expect((await admin('tenantUsage', acme)).latest).toBeDefined();
    for (const operation of ['activity', 'cancelQuery']) {
      // These wait for the worker.
      let answer;
      const asked = request(operation, { ...acme, id: '1-1' }).then((body) => (answer = body));
      await Promise.all([asked, eventually(async () => (await deployment.settle(), answer ?? false))]);
    }

    const { items } = await admin('list');
    expect(items.map(({ status, pending }) => [status, pending])).toEqual(Array(6).fill(['active', false]));
  },
  SLOW,
);

test("a user's function reaches every tenant's replica and a shared source", async () => {
  const { names, ...rest } = await deployment.invoke('Report', {});
  expect([new Set(names).size, rest]).toEqual([6, { failed: 0, shared: 'legacy' }]);
});

test('a scheduled fan-out runs the job in the database of each tenant', async () => {
  deployment.tick('NightlySchedule');
  await deployment.settle();
  for (const domain of ['acme.com', 'c.test', 'legacy.test']) {
    expect((await asTenant(domain, '/contacts')).body.items).toEqual([
      expect.objectContaining({ name: expect.stringContaining('Scheduled Event') }),
    ]);
  }
});

test(
  'a deployment migrates every database or fails with the cause, and rolling back undoes no SQL',
  async () => {
    const migrations = tempFolder();
    cpSync(EXAMPLE.migrations, migrations, { recursive: true });
    writeFileSync(join(migrations, '900_notes.sql'), 'create table notes (body text);');
    const { database } = await admin('get', { tenant: 'acme.com' });
    const notes = () => query(postgres.superuserUrl, 'select * from notes', [], database);

    await deployment.update(synthesize({ migrations }));
    await deployment.rollOut('Update');
    expect(await notes()).toEqual([]);

    const broken = tempFolder();
    cpSync(migrations, broken, { recursive: true });
    writeFileSync(join(broken, '901_broken.sql'), 'alter table missing add column x int;');
    await deployment.update(synthesize({ migrations: broken }));
    await expect(deployment.rollOut('Update')).rejects.toThrow(/"missing" does not exist/);

    ({ postgres: second } = await startTlsPostgres(postgres));
    deployment.ownServers.second = second;
    await deployment.update(synthesize({ retentionDays: 0, clusters: [{ id: 'main' }, { id: 'second' }] }));
    await deployment.rollOut('Update');
    expect(await notes()).toEqual([]);
    expect((await asTenant('acme.com', '/whoami')).status).toBe(200);
  },
  SLOW,
);

test('a deployed setting takes effect: with no retention a deleted tenant is purged', async () => {
  const { database } = await admin('delete', { tenant: 'b.test' });
  await sweep();
  expect(await tenantDatabases()).not.toContain(database);
});

test(
  "doctor's checks pass in the worker's bundle, over verified TLS",
  async () => {
    const { id } = await admin('register', {}, { domain: 'doctor.invalid', checkup: true });
    const { checkup } = await admin('get', { tenant: id });
    await admin('delete', { tenant: id });
    // The template counts on Aurora's limit, which the local servers do not have.
    expect(checkup.checks.filter(({ status }) => status !== 'passed')).toMatchObject([
      { name: 'connections', cluster: 'main' },
      { name: 'connections', cluster: 'second' },
    ]);
    expect(checkup.checks.map(({ detail }) => detail)).toContain('second can replicate from it.');
    expect(checkup.status).toBe('done');
  },
  SLOW,
);

test("without the server's authority the worker says why, and never goes on unverified", async () => {
  await deployment.trust(join(folderOf({ 'none.pem': '' }), 'none.pem'));
  await admin('suspend', { tenant: 'c.test' });
  expect(await admin('get', { tenant: 'c.test' })).toMatchObject({
    pending: true,
    failure: { message: expect.stringMatching(/certificate/) },
  });

  await deployment.trust(authority);
  await admin('resume', { tenant: 'c.test' });
  expect((await admin('get', { tenant: 'c.test' })).pending).toBe(false);
});

describe('backups and moves', () => {
  const acme = { tenant: 'acme.com' };
  const contactsOf = async (domain) => (await asTenant(domain, '/contacts')).body.items.map(({ id }) => id);
  const outcomeOf = async (tenant) => (await admin('get', { tenant })).transfer;
  const inDatabase = async (sql) =>
    query(postgres.superuserUrl, sql, [], (await admin('get', acme)).database);

  test(
    'a backup of several parts is taken, drilled, restored, cloned, deleted and purged',
    async () => {
      const contacts = await contactsOf('acme.com');
      // Random bytes, which stay larger than one part of an upload when they are compressed.
      await inDatabase(
        `update contacts set name = (select string_agg(encode(sha512(n::text::bytea), 'base64'), '') from generate_series(1, 135000) n)`,
      );
      const backup = { ...acme, id: (await admin('createBackup', acme, {})).id };
      expect(await admin('getBackup', backup)).toMatchObject({ status: 'ready' });
      expect((await admin('getBackup', backup)).sizeBytes).toBeGreaterThan(8 * 2 ** 20);
      await admin('deleteBackup', backup);

      await inDatabase("update contacts set name = 'Ada'");
      backup.id = (await admin('createBackup', acme, {})).id;
      await request('verifyBackup', backup, {});
      await admin('cancelTransfer', acme);
      await admin('verifyBackup', backup, {});
      await inDatabase('delete from contacts');
      await admin('restoreBackup', backup, {});
      expect(await outcomeOf('acme.com')).toMatchObject({ kind: 'restore', status: 'succeeded' });
      expect((await admin('listBackups', acme)).items).toContainEqual(
        expect.objectContaining({
          id: backup.id,
          verification: expect.objectContaining({ status: 'passed' }),
        }),
      );

      const { id } = await admin('clone', acme, { domain: 'copy.test', cluster: 'second' });
      expect([await contactsOf('acme.com'), await contactsOf('copy.test')]).toEqual([contacts, contacts]);

      await admin('createBackup', { tenant: id }, {});
      deployment.objects.startUpload(`${id}/cut-off/data`);
      await request('delete', { tenant: id });
      await admin('purge', { tenant: id });
      expect([deployment.objects.keys(id), deployment.objects.uploads()]).toEqual([[], []]);
    },
    SLOW,
  );

  test(
    'a tenant is recovered from a server that has the security groups of its cluster',
    async () => {
      // Under another address, the cluster stands for a copy of itself.
      const { username: user, password } = JSON.parse(postgres.adminSecret);
      await admin('recover', acme, { host: '127.0.0.1', port: postgres.port, tls: false, user, password });
      expect(await outcomeOf('acme.com')).toMatchObject({ kind: 'recover', status: 'succeeded' });
    },
    SLOW,
  );

  test(
    'a tenant moves to another cluster by replication over verified TLS, and a drain brings it back',
    async () => {
      const groups = deployment.template
        .all('RDS::DBCluster')
        .map(({ VpcSecurityGroupIds }) => VpcSecurityGroupIds);
      expect([
        connects(deployment.template, groups[0], groups[1], 5432),
        connects(deployment.template, groups[1], groups[0], 5432),
      ]).toEqual([true, true]);

      const contacts = await contactsOf('acme.com');
      await request('move', acme, { cluster: 'second' });
      await admin('cancelMove', acme);
      await admin('move', acme, { cluster: 'second' });
      expect(await admin('get', acme)).toMatchObject({
        cluster: 'second',
        transfer: { status: 'succeeded', plan: { method: 'replication' } },
      });
      await admin('drainCluster', { id: 'second' }, {});
      await sweep();
      expect([(await admin('get', acme)).cluster, await contactsOf('acme.com')]).toEqual(['main', contacts]);
    },
    SLOW,
  );
});

test('the worker has used each of its rights on the bucket, so it holds none that it does not need', () => {
  const ofS3 = (actions) => new Set(actions.filter((action) => action.startsWith('s3:')));
  const granted = statementsOf(deployment.template, deployment.template.fn('DatabasesWorker')).flatMap(
    ({ Action }) => Action,
  );
  const used = deployment.calls.flatMap(({ permissions = [] }) => permissions.map(({ action }) => action));
  // S3 asks for the first to tell that an object is missing. AWS names the second for any DeleteObject call.
  expect(ofS3([...used, 's3:ListBucket', 's3:DeleteObject'])).toEqual(ofS3(granted));
});

test('every route of the admin API was called', () => {
  expect([...routesCalled].sort()).toEqual(Object.keys(ROUTES).sort());
});

test('deleting the stack drops no database', async () => {
  const before = await tenantDatabases();
  await deployment.rollOut('Delete');
  expect(await tenantDatabases()).toEqual(before);
});

test("the stream filter passes the events that were written, and no record with a tenant's password", () => {
  const passed = deployment.records.filter((record) => deployment.passesFilter(record));
  // A purge rewrites a tenant's old events, which must not be published again.
  const written = deployment.records.filter(
    ({ eventName, dynamodb }) => eventName === 'INSERT' && dynamodb.Keys.pk.S.startsWith('event#'),
  );
  expect(passed).toEqual(written);
  expect(deployment.events.map(({ detail }) => detail.id)).toEqual(
    passed.map(({ dynamodb }) => dynamodb.NewImage.detail.M.id.S),
  );
  expect(JSON.stringify(deployment.records)).toContain('sealedPassword');
  expect(JSON.stringify(passed)).not.toContain('sealedPassword');
});

test.each([
  ['Work', WORKER_EVENT_TYPES.filter((type) => type !== 'SweepRequested')],
  ['LongWork', LONG_WORK_EVENT_TYPES],
])('the rule %s picks its events from those that were published, and none from elsewhere', (rule, types) => {
  const { EventPattern } = deployment.template.one('Events::Rule', `DatabasesEvents${rule}`);
  const picked = deployment.events.filter((event) => matches(EventPattern, event));
  expect(new Set(picked.map((event) => event['detail-type']))).toEqual(new Set(types));
  expect(picked.length).toBeLessThan(deployment.events.length);
  expect(matches(EventPattern, { ...picked[0], account: '111111111111' })).toBe(false);
});

test('the alarms watch the gauges that the sweep really reports, under their real dimensions', async () => {
  const watched = deployment.template
    .all('CloudWatch::Alarm')
    .filter(({ Namespace, MetricName }) => Namespace === METRIC_NAMESPACE && !/Errors$/.test(MetricName));
  expect(watched).toHaveLength(9);
  for (const { MetricName, Dimensions } of watched) {
    const has = [`"Name":"${MetricName}"`, ...Dimensions.map(({ Value }) => `"${Value}"`)];
    const line = JSON.parse(
      await deployment.logged(new RegExp(`^${has.map((text) => `(?=.*${text})`).join('')}`)),
    );
    const [
      {
        Namespace,
        Dimensions: [names],
      },
    ] = line._aws.CloudWatchMetrics;
    expect(Namespace).toBe(METRIC_NAMESPACE);
    expect(names.sort().map((Name) => ({ Name, Value: line[Name] }))).toEqual(Dimensions);
  }
});

test('every function of the stack was run, so none escaped the check', () => {
  // The clusters' function calls services that have no local server. settings.test.ts checks its calls.
  const ours = deployment.template
    .all('Lambda::Function')
    .filter(({ id }) => !/Provider|ClusterSetup/.test(id));
  expect(new Set(deployment.calls.map(({ caller }) => caller))).toEqual(new Set(ours.map(({ id }) => id)));
});

test.each([
  ['DatabasesRegister may not dynamodb:DeleteItem spare', ['"dynamodb:DeleteItem"', '"dynamodb:GetItem"']],
  ['Handler may not dynamodb:GetItem domain#acme.com', ['"domain#*"', '"domains#*"']],
  ['Report may not dynamodb:Query tenants', ['/index/list', '/index/other']],
  [
    'DatabasesPublish may not events:PutEvents tenantdb',
    ['"events:source":["tenantdb"]', '"events:source":["other"]'],
  ],
  [
    'DatabasesWorker has no path to secretsmanager',
    ['"PrivateDnsEnabled":true', '"PrivateDnsEnabled":false'],
  ],
  ['DatabasesWorker has no path to s3', ['".s3"', '".s4"']],
  [
    'DatabasesWorker may not s3:ListBucketVersions arn:aws:s3:::tenantdb-backups',
    ['"s3:ListBucketVersions"', '"s3:ListBucket"'],
  ],
  ['DatabasesWorker has no path to dynamodb', ['".dynamodb"', '".s3"']],
  [
    'Handler has no path to postgres',
    ['"AWS::EC2::SecurityGroupIngress"', '"AWS::EC2::SecurityGroupEgress"'],
  ],
])('the check can fail: with one change to the template, %s', (violation, [from, to]) => {
  const changed = JSON.parse(JSON.stringify(deployment.template.json).replaceAll(from, to));
  expect(violations(deployment.resolve(changed), deployment.calls)).toContain(violation);
});
