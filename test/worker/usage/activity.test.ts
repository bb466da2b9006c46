import { setTimeout as sleep } from 'node:timers/promises';
import { inflateSync } from 'node:zlib';
import { createControl } from '../../../lib/control/index.ts';
import { createWorkerHandler } from '../../../lib/worker/index.ts';
import { afterTest, connect, intercept, newFleet, travel } from '../../control/support.ts';
import { eventually, query, startPostgres } from '../../support/servers.ts';

const SECRET = 'IBAN DE02 1203';

/** `acme` has one session that holds a lock, and one that waits for it. `globex` is running a statement. */
async function busyFleet(options?) {
  const fleet = await newFleet(options);
  for (const domain of ['acme', 'globex']) await fleet.register(domain);
  await fleet.sql('acme', "insert into notes (body) values ('old')");
  const [runner, holder, waiter, idle] = await Promise.all(
    ['globex', 'acme', 'acme', 'acme'].map(async (tenant) => connect(await fleet.urlOf(tenant))),
  );
  const outcome = (statement) =>
    statement.then(
      () => 'done',
      ({ code }) => code,
    );
  const running = outcome(runner.query(`select pg_sleep(25), 'globex ${SECRET}'`));
  // Ages are given in tenths of a second.
  await sleep(250);
  await holder.query(`begin; update notes set body = '${SECRET}'`);
  const waiting = outcome(waiter.query("update notes set body = 'new'"));
  await eventually(
    async () =>
      (
        await query(fleet.servers.adminUrl, 'select from pg_locks where pid = $1 and not granted', [
          waiter.processID,
        ])
      ).length === 1,
  );
  await idle.query('select');
  return { fleet, runner, holder, waiter, running, waiting };
}

test('it lists what runs and who blocks whom, blockers first, and no statement', async () => {
  const { fleet, runner, holder, waiter } = await busyFleet();
  const { status, body } = await fleet.answered(fleet.http('POST', '/admin/activity'));

  expect([status, body.more, body.problems]).toEqual([200, 0, []]);
  expect(body.queries).toMatchObject([
    { domain: 'acme', pid: holder.processID, by: 'app', state: 'idle in transaction', blockedBy: [] },
    { domain: 'globex', pid: runner.processID, by: 'app', state: 'running', cluster: 'main' },
    { domain: 'acme', pid: waiter.processID, state: 'blocked', blockedBy: [holder.processID] },
  ]);
  expect(JSON.stringify(body)).not.toMatch(/statement|IBAN/);
  expect((await fleet.control.fleetHistory({ type: 'StatementsRequested' })).items).toEqual([]);
});

test('statements are shown for one tenant, that is recorded, and the registry never holds them readable', async () => {
  const { fleet } = await busyFleet();
  await expect(fleet.control.activity({ statements: true })).rejects.toThrow('Name a tenant too');
  const superuser = await connect(
    Object.assign(new URL(fleet.servers.superuserUrl), {
      pathname: (await fleet.control.get('acme')).database,
    }).href,
  );
  await superuser.query("begin; select 'password hunter2'");
  const written = [];
  const env = await intercept(
    fleet.env,
    ({ input, forward }) => (written.push(...(input.TransactItems ?? [])), forward()),
  );

  const asked = createControl({ env }).activity({ tenant: 'acme', statements: true, reason: 'Ticket 7' });
  const [event] = await eventually(async () =>
    ((events) => events.length > 0 && events)(await fleet.takeEvents()),
  );
  await fleet.deliver(event, createWorkerHandler(env, fleet.telemetry));
  const { queries } = await asked;

  expect(queries.map(({ by, statement }) => [by, statement])).toEqual([
    ['app', `begin; update notes set body = '${SECRET}'`],
    ['app', "update notes set body = 'new'"],
    ['other', undefined],
  ]);
  expect((await fleet.control.history('acme')).items[0]).toMatchObject({
    type: 'StatementsRequested',
    reason: 'Ticket 7',
  });
  const { data } = written.find(({ Update }) => Update).Update.ExpressionAttributeValues[':answer'].M;
  expect(() => inflateSync(Buffer.from(data.B, 'base64'))).toThrow();
  expect(JSON.stringify([written, fleet.logs, fleet.events])).not.toContain('IBAN');
  expect(await fleet.items(`control#inquiry#${event.detail.inquiryId}`)).toEqual([]);
});

test('cancelling fails a running statement, and closes a session that is idle in a transaction', async () => {
  const { fleet, runner, running, waiting } = await busyFleet();
  const [holding, sleeping] = (await fleet.answered(fleet.control.activity())).queries;
  const cancel = async (tenant, { id }) =>
    (await fleet.answered(fleet.control.cancelQuery(tenant, id, { reason: 'Too slow' }))).outcome;

  expect(await cancel('acme', sleeping)).toBe('gone');
  expect(await cancel('globex', sleeping)).toBe('cancelled');
  expect(await running).toBe('57014');
  const next = runner.query('select pg_sleep(1.5)');
  expect(await cancel('globex', sleeping)).toBe('gone');
  await next;

  expect(await cancel('acme', holding)).toBe('ended');
  expect(await waiting).toBe('done');
  expect(await fleet.sql('acme', 'select body from notes')).toEqual([{ body: 'new' }]);
  expect((await fleet.control.history('acme')).items[0]).toMatchObject({
    type: 'QueryCancelRequested',
    reason: 'Too slow',
  });
  await expect(fleet.control.cancelQuery('acme', "1' or true --")).rejects.toThrow(
    'is not the id of a query',
  );
});

test('without a worker it gives up, and a message that comes after that cancels nothing', async () => {
  const { fleet, running } = await busyFleet();
  const [, { id }] = (await fleet.answered(fleet.control.activity())).queries;
  const asked = fleet.http('POST', `/admin/tenants/globex/queries/${id}/cancel`);
  const [event] = await eventually(async () =>
    ((events) => events.length > 0 && events)(await fleet.takeEvents()),
  );
  travel(21_000);
  await fleet.deliver(event);
  expect(await asked).toMatchObject({ status: 504, body: { code: 'no_answer' } });
  await fleet.deliver(event);
  expect(await Promise.race([running, sleep(300, 'still running')])).toBe('still running');
});

test('a cluster that is away, or whose admin cannot see other sessions, is named and does not pass for idle', async () => {
  const postgres = await startPostgres();
  afterTest(() => postgres.close('immediate'));
  const { fleet } = await busyFleet({ postgres });
  await fleet.configure({
    clusters: [fleet.servers.cluster, { ...fleet.servers.cluster, id: 'away', port: 1 }],
  });
  const partly = await fleet.answered(fleet.control.activity());
  expect([partly.queries.length, partly.problems]).toEqual([
    3,
    [{ cluster: 'away', message: expect.stringContaining('ECONNREFUSED') }],
  ]);

  await query(postgres.superuserUrl, `revoke pg_monitor from ${new URL(postgres.adminUrl).username}`);
  expect(await fleet.answered(fleet.control.activity({ cluster: 'main' }))).toMatchObject({
    queries: [],
    problems: [{ cluster: 'main', message: expect.stringContaining('pg_monitor') }],
  });
});
