import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import pg from 'pg';
import { createWorker } from '../../../lib/worker/index.ts';
import { eventually } from '../../support/servers.ts';

export default function (fleet) {
  const { cli, ok, rows, folder } = fleet;

  test('update changes what it is given, and history says who did it and why', async () => {
    await ok(['tenants', 'add', 'stark.example', '--metadata', '{"plan":"free"}', '--reason', 'Trial']);
    const flags = [
      '--name',
      'Stark + Söhne',
      '--connections',
      '9',
      '--statement-timeout',
      '5s',
      '--reason',
      'a+b & 100%',
    ];
    const { stdout } = await cli(['tenants', 'update', 'stark.example', ...flags]);
    expect(stdout).toMatch(/^Metadata +\{"plan":"free"\}\nLimits +9 connections, 5 s for a statement$/m);
    expect((await ok(['tenants', 'list', '--search', 'k + so'])).items).toMatchObject([
      { name: 'Stark + Söhne' },
    ]);
    expect((await cli(['tenants', 'list', '--search', 'nobody'])).stdout).toBe(
      'No tenant matches "nobody".\n',
    );
    expect((await ok(['tenants', 'update', 'stark.example', '--connections', 'default'])).limits).toEqual({
      statementTimeoutMs: 5000,
    });
    await ok(['domains', 'add', 'stark.example', 'old.example']);
    await ok(['domains', 'remove', 'stark.example', 'old.example', '--yes', '--reason', 'c+d \u202eevil']);

    const history = (await cli(['tenants', 'history', 'stark.example'])).stdout;
    expect(history).toMatch(/Domain old\.example removed +user\/local +c\+d \\u202eevil$/m);
    expect(history).toMatch(
      /Renamed from stark\.example to Stark \+ Söhne; limits set to 9 connections.* user\/local +a\+b & 100%$/m,
    );
    const one = await cli(['history', '--type', 'TenantRegistered', '--limit', '1']);
    expect(one.stdout).toMatch(/^WHEN .*\n.* stark\.example +Registered +user\/local +Trial\n$/);
    expect(one.stderr).toContain('--limit 0');
  });

  test('metadata comes from a file however it was saved, and a bad one changes nothing', async () => {
    const text = '{\r\n  "city": "Köln"\r\n}\r\n';
    const file = join(folder, 'metadata.json');
    const update = (bytes) => (
      writeFileSync(file, bytes),
      cli(['tenants', 'update', 'stark.example', '--metadata', file, '--json'])
    );
    for (const bytes of [Buffer.from(`\ufeff${text}`), Buffer.from(`\ufeff${text}`, 'utf16le')]) {
      await ok(['tenants', 'update', 'stark.example', '--metadata', '{}']);
      expect((await update(bytes)).json.metadata).toEqual({ city: 'Köln' });
    }
    for (const [bytes, cause] of [
      [Buffer.from(text, 'latin1'), 'Line 2 is not text in utf-8'],
      ['{"a":1,}', 'trailing comma before the bracket at line 1, column 8'],
      ['', 'The metadata is empty'],
    ])
      expect(await update(bytes)).toMatchObject({
        code: 1,
        json: { detail: expect.stringContaining(cause) },
      });
    expect((await ok(['tenants', 'show', 'stark.example'])).metadata).toEqual({ city: 'Köln' });
  });

  test('usage ranks tenants, and shows the hours of one', async () => {
    await rows(
      'stark.example',
      'insert into contacts (name) select md5(n::text) from generate_series(1, 50000) n',
      '--yes',
    );
    const silent = { log: { info() {}, warn() {}, error() {} }, meter() {} };
    const sweep = createWorker(
      { ...fleet.stack.env, TENANTDB_MIGRATIONS: join(folder, 'migrations') },
      silent,
    );
    await sweep('SweepRequested', {}, Date.now() + 60_000);
    expect((await cli(['usage', '--limit', '1'])).stdout).toMatch(
      /^DOMAIN .*\nstark\.example +local-\d +\d+ MB +0 /,
    );
    expect((await cli(['usage', 'stark.example', '--days', '30'])).stdout).toMatch(
      /^HOUR .*\n\S+ \d\d:00 UTC +\d+ MB/,
    );
    expect((await cli(['usage', '--days', '30'])).stderr).toContain('--days goes with a tenant');
  });

  test('activity shows a query, its text on request, and cancels it', async () => {
    await ok(['tenants', 'update', 'stark.example', '--statement-timeout', '0']);
    const client = new pg.Client((await ok(['tenants', 'url', 'stark.example'])).url).on('error', () => {});
    await client.connect();
    const running = client.query("select pg_sleep(50),\n'\u001b[2J'").catch(({ code }) => code);
    const { id } = await eventually(
      async () => (await ok(['activity'])).queries.find(({ by }) => by === 'app') ?? false,
    );

    expect((await cli(['activity'])).stdout).toMatch(
      new RegExp(`^stark.example +${id} +app +running +[\\d.]+ m?s +[\\d.]+ m?s$`, 'm'),
    );
    expect((await cli(['activity', '--tenant', 'stark.example', '--statements'])).stdout).toContain(
      "select pg_sleep(50), '\\u001b[2J'",
    );
    expect((await cli(['activity', 'cancel', 'stark.example', id])).code).toBe(1);
    expect(
      (await cli(['activity', 'cancel', 'stark.example', id, '--yes', '--reason', 'Runaway'])).stdout,
    ).toBe('Cancelled the query.\n');
    expect(await running).toBe('57014');
    expect((await ok(['tenants', 'history', 'stark.example'])).items[0].reason).toBe('Runaway');
    await client.end();
  });
}
