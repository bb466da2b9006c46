import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, existsSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { request } from 'node:http';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { AdminApi } from '../../lib/cli/api/client.ts';
import { startConsole } from '../../lib/console/server.ts';
import { tenantdb, withApi } from '../cli/support.ts';
import { afterTest } from '../control/support.ts';
import { eventually, tempFolder } from '../support/servers.ts';

const CREDENTIALS = {
  AWS_ACCESS_KEY_ID: 'AKIDEXAMPLE',
  AWS_SECRET_ACCESS_KEY: 'the-secret-key',
  AWS_SESSION_TOKEN: 'the-session-token',
};

/** A console for a deployed fleet, whose signed requests end here and are never sent. */
async function start(answer = () => ({ status: 200, text: '{"ok":true}' })) {
  const sent = [];
  const before = { ...process.env };
  Object.assign(process.env, CREDENTIALS);
  afterTest(() => (process.env = before));
  const exchange = async (request) => (sent.push(request), { retryAfterMs: 0, ...answer(request) });
  const site = await startConsole(
    new AdminApi(new URL('https://abc.execute-api.eu-west-1.amazonaws.com/'), {}, { exchange }),
    0,
  );
  afterTest(site.stop);
  const { hostname, port, hash } = new URL(site.url);
  const authorization = `Bearer ${hash.replace('#token=', '')}`;

  // Unlike fetch, this sends the path and the headers as they are.
  async function call(path, { body, ...options } = {}) {
    const [response] = await once(request({ hostname, port, path, ...options }).end(body), 'response');
    return { status: response.statusCode, headers: response.headers, text: await text(response) };
  }
  return { ...site, port, authorization, call, sent };
}

test("a call with the token is signed with the operator's credentials, and nothing else of it goes on", async () => {
  const { call, authorization, sent, port } = await start(() => ({ status: 202, text: '{"id":"t_1"}' }));
  const headers = {
    authorization,
    origin: `http://127.0.0.1:${port}`,
    cookie: 'a=b',
    'idempotency-key': 'k',
  };
  const answer = await call('/admin/tenants?x=a+b', { method: 'POST', headers, body: '{"name":"Köln"}' });

  expect(answer).toMatchObject({ status: 202, text: '{"id":"t_1"}' });
  expect(sent).toMatchObject([
    {
      method: 'POST',
      url: { href: 'https://abc.execute-api.eu-west-1.amazonaws.com/admin/tenants?x=a%20b' },
      body: '{"name":"Köln"}',
      headers: {
        'idempotency-key': 'k',
        authorization: expect.stringMatching(/^AWS4-HMAC-SHA256 Credential=AKIDEXAMPLE/),
      },
    },
  ]);
  expect(JSON.stringify(sent)).not.toMatch(new RegExp(`cookie|origin|${authorization.slice(7)}`));
});

test("a call without this run's token, or from another host or origin, reaches nothing", async () => {
  const [{ call, authorization, sent, port }, other] = [await start(), await start()];
  for (const [status, headers] of [
    [401, {}],
    [401, { authorization: 'Bearer ' }],
    [401, { authorization: other.authorization }],
    [401, { cookie: `token=${authorization.slice(7)}` }],
    [403, { authorization, host: `rebound.example:${port}` }],
    [403, { authorization, host: `127.0.0.1.rebound.example:${port}` }],
    [403, { authorization, host: '127.0.0.1:1' }],
    [403, { authorization, origin: 'https://other.example' }],
    [403, { authorization, origin: `http://127.0.0.1:${other.port}` }],
    [403, { authorization, origin: 'null' }],
  ]) {
    for (const [method, path] of [
      ['POST', '/admin/tenants/acme/suspend'],
      ['OPTIONS', '/admin/status'],
      ['GET', '/fleet'],
    ]) {
      const answer = await call(path, { method, headers });
      expect([headers, answer.status, answer.headers['access-control-allow-origin']]).toEqual([
        headers,
        status,
        undefined,
      ]);
    }
  }
  expect((await call('/', { headers: { host: 'rebound.example' } })).status).toBe(403);
  expect(sent).toEqual([]);
  expect(
    (await call('/admin/status', { headers: { authorization, host: `localhost:${port}` } })).status,
  ).toBe(200);
});

test("no path leads out of the admin API or to a file that is not the page's", async () => {
  const { call, authorization, sent } = await start();
  for (const path of [
    '/admin/../notes',
    '/admin/%2e%2e/notes',
    '/admin/..\\notes',
    '/admin//other.example/x',
    '//other.example/admin/x',
    'http://other.example/admin/x',
  ])
    await call(path, { method: 'POST', headers: { authorization } });
  expect(sent.map(({ url }) => url.href)).toEqual([
    'https://abc.execute-api.eu-west-1.amazonaws.com/admin//other.example/x',
  ]);
  for (const path of ['/assets/..%2f..%2fserver.ts', '/assets/admin.ts', '/assets/'])
    expect((await call(path)).status).toBe(404);
  expect(
    (await call('/admin/tenants', { method: 'POST', headers: { authorization }, body: 'x'.repeat(70_000) }))
      .status,
  ).toBe(413);
});

test('the page has a strict policy, and neither it nor an error holds a credential or the token', async () => {
  const message =
    "The signature does not match.\nThe Canonical String was 'x-amz-security-token:the-session-token'";
  const { call, authorization } = await start(() => ({ status: 403, text: JSON.stringify({ message }) }));
  const answers = await Promise.all(
    ['/', '/tenants/acme.com/backups', '/assets/console.js', '/assets/console.css'].map((path) => call(path)),
  );
  expect(answers.map(({ status }) => status)).toEqual([200, 200, 200, 200]);
  expect(answers[1].text).toBe(answers[0].text);
  expect(answers[0].headers['content-security-policy']).toMatch(
    /^default-src 'none'; .*frame-ancestors 'none'/,
  );
  expect(answers[0].headers['content-security-policy']).not.toMatch(/unsafe|\*|http|data:/);

  const refused = await call('/admin/status', { headers: { authorization } });
  expect([refused.status, JSON.parse(refused.text).detail]).toEqual([
    502,
    expect.stringContaining('Check that your AWS credentials'),
  ]);
  for (const secret of [...Object.values(CREDENTIALS), authorization.slice(7)])
    expect(JSON.stringify([...answers, refused])).not.toContain(secret);
});

test("the fleet's refusal comes back as it is", async () => {
  const problem = { status: 409, code: 'state_conflict', detail: 'No.' };
  const { call, authorization } = await start(() => ({ status: 409, text: JSON.stringify(problem) }));
  const { status, text } = await call('/admin/tenants/acme/resume', {
    method: 'POST',
    headers: { authorization },
  });
  expect([status, JSON.parse(text)]).toEqual([409, problem]);
});

test('the command prints its address, opens a browser without showing it the token, and stops on Ctrl-C', () =>
  withApi(
    () => [200, { tenants: {} }],
    async (cli, _requests, api) => {
      const [browser, opened] = ['browser', 'opened'].map((name, _, __, folder = tempFolder()) =>
        join(folder, name),
      );
      writeFileSync(browser, `#!/bin/sh\necho "$1" > ${opened}.new && mv ${opened}.new ${opened}\n`);
      chmodSync(browser, 0o755);
      const child = spawn(process.execPath, ['bin/tenantdb.ts', 'console', '--url', api, '--json'], {
        env: { ...process.env, BROWSER: browser },
      });
      afterTest(() => child.kill());
      const { url } = JSON.parse((await once(child.stdout, 'data'))[0]);
      expect(url).toMatch(/^http:\/\/127\.0\.0\.1:\d+\/#token=[\w-]{43}$/);
      const { origin, port, hash } = new URL(url);

      await eventually(() => existsSync(opened));
      const file = new URL(readFileSync(opened, 'utf8').trim());
      expect(file.href).not.toContain(hash.slice(7));
      expect([readFileSync(file, 'utf8'), statSync(file).mode & 0o777]).toEqual([
        expect.stringContaining(`url=${url}"`),
        0o600,
      ]);
      expect(
        await (
          await fetch(`${origin}/admin/status`, { headers: { authorization: `Bearer ${hash.slice(7)}` } })
        ).json(),
      ).toEqual({ tenants: {} });
      expect((await cli(['console', '--no-open', '--port', port])).stderr).toContain(
        `Port ${port} is already in use`,
      );

      child.kill('SIGINT');
      expect([(await once(child, 'exit'))[0], existsSync(file)]).toEqual([0, false]);
    },
  ));

test('the command says at once that there is no fleet', async () => {
  expect(await tenantdb(['console', '--dir', tempFolder()])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('No local stack is running'),
  });
});
