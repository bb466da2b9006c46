import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { createAdminHandler, createRegisterHandler } from '../../lib/admin-api/index.ts';
import { createControl } from '../../lib/control/index.ts';
import { type DomainEvent, LONG_WORK_EVENT_TYPES, WORKER_EVENT_TYPES } from '../../lib/model/events.ts';
import { type Cluster, DEFAULT_SETTINGS, type Settings } from '../../lib/model/settings.ts';
import { readRelease, releaseFolders } from '../../lib/postgres/release.ts';
import { collect } from '../../lib/registry/collect.ts';
import { commit } from '../../lib/registry/commit.ts';
import { Keyring } from '../../lib/registry/keyring.ts';
import { releaseWrite, settingsWrite } from '../../lib/registry/settings.ts';
import { cancelClaims } from '../../lib/registry/spares.ts';
import { Table } from '../../lib/registry/table.ts';
import { getTenant } from '../../lib/registry/tenants.ts';
import { createWorkerHandler } from '../../lib/worker/index.ts';
import { startS3 } from './s3.ts';
import { query, startServers, tempFolder } from './servers.ts';
import { streamReader } from './stream.ts';

type Files = Record<string, string>;
type Servers = Awaited<ReturnType<typeof startServers>>;

export interface FleetOptions extends Partial<Omit<Settings, 'clusters'>> {
  migrations?: Files;
  schemaMigrations?: Files;
  seed?: Files;
  /** A private server for cluster `main`, in place of the shared one. */
  postgres?: NonNullable<Parameters<typeof startServers>[0]>['postgres'];
  clusters?: (servers: Servers) => Cluster[];
  /** The worker and the control of another version. */
  code?: typeof TODAY;
}

export type Fleet = Awaited<ReturnType<typeof startFleet>>;

const QUEUED: string[] = [...WORKER_EVENT_TYPES, ...LONG_WORK_EVENT_TYPES];

const TODAY = { createWorkerHandler, createControl };

export const NOTES = { '001_notes.sql': 'create table notes (id serial primary key, body text not null);' };

export const lambdaContext = () => ({ awsRequestId: 'request', getRemainingTimeInMillis: () => 900_000 });

/**
 * The real register, admin and worker functions in this process, with a full stock (none unless `spares` is
 * given). Nothing runs by itself: `settle` hands the worker the events from the table's stream.
 */
export async function startFleet(options: FleetOptions = {}) {
  const { migrations = NOTES, schemaMigrations, seed, postgres, clusters, code, ...chosen } = options;
  const [servers, s3] = await Promise.all([startServers({ postgres }), startS3()]);
  const env = {
    ...servers.env,
    ...s3.env,
    TENANTDB_MIGRATIONS: folderOf(migrations),
    ...(schemaMigrations && { TENANTDB_SCHEMA_MIGRATIONS: folderOf(schemaMigrations) }),
    ...(seed && { TENANTDB_SEED: folderOf(seed) }),
  };
  const settings = { ...DEFAULT_SETTINGS, spares: 0, clusters: clusters?.(servers) ?? [servers.cluster] };
  const fleet = await fleetOn(servers, env, settings, code);
  await fleet.configure(chosen);
  await fleet.release();
  await fleet.deliver({ type: 'RefillRequested' });
  const { stop } = fleet;
  return Object.assign(fleet, { s3, stop: () => stop().finally(s3.stop) });
}

/** The functions alone, on whatever the table of `env` holds. */
export async function fleetOn(servers: Servers, env, settings: Settings, code = TODAY) {
  const logs: Record<string, unknown>[] = [];
  const metrics: { name: string; value: number }[] = [];
  const at = (level) => (message, fields) => void logs.push({ level, message, ...fields });
  const telemetry = {
    log: { info: at('info'), warn: at('warn'), error: at('error') },
    meter: (name, value) => void metrics.push({ name, value }),
  };
  const [table, keyring, control] = [new Table(env), new Keyring(env), code.createControl({ env })];
  const worker = code.createWorkerHandler(env, telemetry);
  const [register, admin] = [createRegisterHandler(env, telemetry), createAdminHandler(env, telemetry)];
  const readStream = await streamReader(env);

  const fleet = {
    servers,
    env,
    table,
    keyring,
    control,
    telemetry,
    logs,
    metrics,
    settings,
    /** Every event that `takeEvents` or `settle` has seen. */
    events: [] as DomainEvent[],

    async configure(change: Partial<Settings>) {
      Object.assign(fleet.settings, change);
      await commit(table, [settingsWrite(fleet.settings)]);
    },

    /** Adds migration files and makes them the current release, without a rollout. */
    async release(files: Files = {}) {
      writeFiles(env.TENANTDB_MIGRATIONS, files);
      const { digest, schemaVersion } = readRelease(releaseFolders(env));
      await commit(table, [releaseWrite({ digest, schemaVersion })]);
      await cancelClaims(table, digest);
    },

    /** The events of both queues since the last call. Those that the caller does not deliver are lost. */
    async takeEvents(): Promise<DomainEvent[]> {
      const events = await readStream.events();
      fleet.events.push(...events);
      return events.filter(({ type }) => QUEUED.includes(type));
    },

    /** Throws if the worker hands the message back. */
    async deliver({ type, detail = {} }: { type: string; detail?: object }, handler = worker) {
      const body = JSON.stringify({ source: 'tenantdb', 'detail-type': type, detail });
      const { batchItemFailures } = await handler(
        { Records: [{ messageId: 'message', body }] },
        lambdaContext(),
      );
      if (batchItemFailures.length > 0) {
        throw new Error(
          `${type} failed: ${logs.findLast(({ message }) => message === 'Message failed')?.error}`,
        );
      }
    },

    /** Delivers events, one at a time, until they lead to no more. */
    async settle() {
      for (let events; (events = await fleet.takeEvents()).length > 0;) {
        for (const event of events) await fleet.deliver(event);
      }
    },

    /** Keeps the worker going until a call that waits for it has ended. */
    async answered<T>(call: Promise<T>): Promise<T> {
      const ended = call.then(
        () => true,
        () => true,
      );
      while (!(await Promise.race([ended, sleep(20, false)]))) await fleet.settle();
      return call;
    },

    async sweep() {
      await fleet.deliver({ type: 'SweepRequested' });
      await fleet.settle();
    },

    /** Registers a tenant and resolves to it once the worker has done its part. */
    async register(domain: string, fields = {}) {
      const { id } = await control.register({ domain, ...fields });
      await fleet.settle();
      return control.get(id);
    },

    /** Calls the admin API as API Gateway would. A body that is not a string is sent as JSON. */
    async http(method: string, url: string, body?: unknown, more = {}) {
      const [path, search] = url.split('?');
      const event = {
        version: '2.0',
        rawPath: path,
        headers: {},
        queryStringParameters: search && Object.fromEntries(new URLSearchParams(search)),
        requestContext: { http: { method, path } },
        body: typeof body === 'string' ? body : JSON.stringify(body),
        ...more,
      };
      const handler = method === 'POST' && path === '/admin/tenants' ? register : admin;
      const response = await handler(event, lambdaContext());
      return {
        status: response.statusCode,
        headers: response.headers,
        body: response.body && JSON.parse(response.body),
      };
    },

    /** The URL with which a router would log in now. */
    async urlOf(tenant: string) {
      const database = (await getTenant(table, tenant)).database!;
      const password = encodeURIComponent(await keyring.open(database.sealedPassword, database));
      return `postgres://${database.user}:${password}@${database.host}:${database.port}/${database.name}`;
    },

    /** Runs a statement with the tenant's own login. */
    sql: async (tenant: string, text: string, values?: unknown[]) =>
      query(await fleet.urlOf(tenant), text, values),

    items: (pk: string) =>
      collect(table.all({ KeyConditionExpression: 'pk = :pk', ExpressionAttributeValues: { ':pk': pk } })),

    async stop() {
      for (const client of [table, keyring, control]) client.close();
      await servers.stop();
    },
  };
  return fleet;
}

function folderOf(files: Files): string {
  const folder = join(tempFolder(), 'sql');
  mkdirSync(folder);
  writeFiles(folder, files);
  return folder;
}

function writeFiles(folder: string, files: Files): void {
  for (const [name, text] of Object.entries(files)) writeFileSync(join(folder, name), text);
}
