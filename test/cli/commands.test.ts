import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { startLocalStack } from '../../lib/testing.ts';
import { query, tempFolder } from '../support/servers.ts';
import backupCases from './commands/backups.ts';
import fleetCases from './commands/fleet.ts';
import importCases from './commands/import.ts';
import insightCases from './commands/insight.ts';
import loginCases from './commands/logins.ts';
import moveCases from './commands/moves.ts';
import repairCases from './commands/repair.ts';
import sqlCases from './commands/sql.ts';
import tenantCases from './commands/tenants.ts';
import { tenantdb } from './support.ts';

// The cases are in several files and run from this one, so that they share a stack.
const folder = tempFolder();
const fleet = {
  folder,
  dir: join(folder, '.tenantdb'),
  stack: undefined,
  cli: (args, options) => tenantdb([...args, '--dir', fleet.dir], options),
  /** The JSON of a command that must succeed. */
  async ok(args, options) {
    const { code, json } = await fleet.cli([...args, '--json'], options);
    expect({ code, json }).toMatchObject({ code: 0 });
    return json;
  },
  whoami: async (domain) => (await fetch(`${fleet.stack.url}/whoami`, { headers: { domain } })).status,
  /** Asks the tenant's server, as its admin. */
  admin: ({ cluster }, text, values, database?) =>
    query(fleet.stack.clusters.find(({ id }) => id === cluster).adminUrl, text, values, database),
  rows: async (tenant, statement, ...flags) =>
    (await fleet.ok(['sql', '--tenant', tenant, statement, ...flags])).results[0].rows,
};

beforeAll(async () => {
  const [migrations, schemaMigrations, seed] = ['migrations', 'schema-migrations', 'seed'].map((name) => {
    cpSync(join('functions/api', name), join(folder, name), { recursive: true });
    return join(folder, name);
  });
  fleet.stack = await startLocalStack({
    dir: fleet.dir,
    migrations,
    schemaMigrations,
    seed,
    spares: 2,
    clusters: 2,
  });
}, 180_000);
afterAll(() => fleet.stack?.stop());

// First, since a drain takes longer with every tenant.
describe('moves', () => moveCases(fleet));
describe('sql', () => sqlCases(fleet));
describe('backups', () => backupCases(fleet));
describe('the fleet', () => fleetCases(fleet));
describe('repair and drift', () => repairCases(fleet));
describe('tenants', () => tenantCases(fleet));
describe('tenants import', () => importCases(fleet));
describe('commands that take a login', () => loginCases(fleet));
describe('update, history, usage and activity', () => insightCases(fleet));
