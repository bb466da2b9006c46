import { newTenantId } from '../lib/model/ids.ts';
import { DEFAULT_SETTINGS } from '../lib/model/settings.ts';
import { createDatabase } from '../lib/postgres/databases.ts';
import { migrate } from '../lib/postgres/migrate.ts';
import { newDatabaseNames, newPassword } from '../lib/postgres/names.ts';
import { withDatabaseLock } from '../lib/postgres/session.ts';
import { commit } from '../lib/registry/commit.ts';
import { parseKeys, seal } from '../lib/registry/sealing.ts';
import { newKeyring } from '../lib/local/aws/secrets.ts';
import { tenantWrites } from '../lib/registry/tenants.ts';
import { figure, inTurn, quantile, ratios, report, timed, withSpread } from './support/figures.ts';
import { type Fleet, type Rig, withRig } from './support/rig.ts';

const WARM_UP_ROUNDS = 10;
const ROUNDS = 30;

const schemaOf = (tables: number) =>
  Array.from(
    { length: tables },
    (_, n) => `create table t${n} (id bigserial primary key, name text not null, at timestamptz);`,
  ).join('\n');

export async function registration(): Promise<void> {
  const rows: (string | number)[][] = [];
  for (const tables of [1, 30, 300]) {
    // A server for each, or the audit would find the databases of the fleet before.
    await withRig(async (rig) => {
      const fleet = await rig.newFleet(schemaOf(tables), DEFAULT_SETTINGS.spares);
      const claimed = { ms: [] as number[], run: (domain: string) => claim(fleet, domain) };
      const created = { ms: [] as number[], run: (domain: string) => createOnDemand(rig, fleet, domain) };
      for (let round = 0; round < WARM_UP_ROUNDS + ROUNDS; round++) {
        for (const [index, { ms, run }] of inTurn([claimed, created], round).entries()) {
          const took = await timed(() => run(`customer${round}-${index}.example.com`));
          if (round >= WARM_UP_ROUNDS) ms.push(took);
        }
        await fleet.work('RefillRequested');
      }
      const [ours, theirs] = [claimed.ms, created.ms];
      const p99 = figure(quantile(ours, 0.99), 1);
      rows.push([tables, withSpread(ours, 1), p99, withSpread(theirs), withSpread(ratios(theirs, ours), 1)]);
    });
  }
  report(
    `Registration, ${ROUNDS} of each`,
    ['Tables', 'Claiming a spare, ms', 'p99 ms', 'Creating on demand, ms', 'Times faster'],
    rows,
  );
}

async function claim({ control }: Fleet, domain: string): Promise<void> {
  const { status } = await control.register({ domain });
  if (status !== 'active') throw new Error(`${domain} is ${status}.`);
}

const keys = parseKeys(newKeyring());

/** The same locked-down, migrated database, and the least that makes it routable: no event, no counts. */
async function createOnDemand({ postgres }: Rig, { cluster, release, table }: Fleet, domain: string) {
  const { host, port, tls } = cluster;
  const { username: user, password: adminPassword } = new URL(postgres.adminUrl);
  const admin = { host, port, tls, database: 'postgres', user, password: adminPassword };
  const [names, password] = [newDatabaseNames(), newPassword()];
  await withDatabaseLock(admin, names.name, async (session) => {
    await createDatabase(session, { password, limits: DEFAULT_SETTINGS.roleLimits });
    await migrate(session, release, DEFAULT_SETTINGS);
  });
  const database = { host, port, tls, ...names, sealedPassword: seal(keys, password, names) };
  const tenant = { id: newTenantId(), domains: [domain], name: domain, sandbox: false, database };
  const state = { revision: 1, pending: false, createdAt: new Date().toISOString() };
  await commit(table, tenantWrites({ ...tenant, ...state, status: 'active' }));
}
