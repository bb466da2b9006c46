import { RemovalPolicy } from 'aws-cdk-lib';
import type { ITable } from 'aws-cdk-lib/aws-dynamodb';
import type { IVpc, SubnetSelection } from 'aws-cdk-lib/aws-ec2';
import type { IEventBus } from 'aws-cdk-lib/aws-events';
import type { IKey } from 'aws-cdk-lib/aws-kms';
import type { FunctionOptions } from 'aws-cdk-lib/aws-lambda';
import type { RetentionDays } from 'aws-cdk-lib/aws-logs';
import type {
  AuroraPostgresEngineVersion,
  BackupProps,
  IDatabaseCluster,
  IDatabaseInstance,
} from 'aws-cdk-lib/aws-rds';
import type { IBucket } from 'aws-cdk-lib/aws-s3';
import type { ISecret } from 'aws-cdk-lib/aws-secretsmanager';
import type { ITopic } from 'aws-cdk-lib/aws-sns';
import { quote } from '../model/errors.ts';
import {
  APP_RIGHTS,
  type AppRights,
  type BackupSettings,
  DEFAULT_BACKUPS,
  DEFAULT_SETTINGS,
  MAX_SPARES,
  type RoleLimits,
  type Settings,
} from '../model/settings.ts';
import { wholeNumber } from './whole-number.ts';

export interface TenantDatabasesProps {
  /** The folder of migrations for every tenant's database. Folders are relative to `cdk.json`. */
  readonly migrations: string;
  /**
   * The file whose default export, `(migration, pool) => Promise`, runs a migration in JavaScript or TypeScript.
   * @default - the migration's `up` is called with the pool
   */
  readonly migrationRunner?: string;
  /**
   * The folder of migrations for application schemas.
   * @default - tenants have no application schemas
   */
  readonly schemaMigrations?: string;
  /**
   * The folder of SQL that fills a sandbox.
   * @default - sandboxes start empty
   */
  readonly seed?: string;
  /**
   * Every cluster that holds tenants. When you add a second, keep `{ id: 'main' }` in the list.
   * @default [{ id: 'main' }]
   */
  readonly clusters?: readonly (NewCluster | ExistingCluster)[];
  /**
   * Where the clusters, the worker and connected functions are.
   * @default - a new VPC of two isolated subnets, with no way to the internet
   */
  readonly vpc?: IVpc;
  /**
   * The subnets of `vpc` for functions and new clusters.
   * @default - its private subnets with egress, or else its isolated ones
   */
  readonly vpcSubnets?: SubnetSelection;
  /**
   * Whether to add the VPC endpoints for DynamoDB, Secrets Manager and S3.
   * @default - only in a new VPC
   */
  readonly createEndpoints?: boolean;
  /**
   * A registry that exists already, with its `tableStreamArn`: a restored one, or one that a destroyed stack left.
   * No other deployment may use it. Once it is given, keep it: without it the stack would make an empty one.
   * @default - a new table
   */
  readonly table?: ITable;
  /**
   * The secret that sealed the passwords in `table`, by its complete ARN. Leave it out if this stack made that secret.
   * @default - the stack's own
   */
  readonly keyring?: ISecret;
  /**
   * Where events are published. No other deployment of tenantdb may use it.
   * @default - a new bus
   */
  readonly bus?: IEventBus;
  /**
   * Told when an alarm starts and when it ends.
   * @default - alarms notify no one
   */
  readonly alarmTopic?: ITopic;
  /**
   * Encrypts the registry, the keyring, a new bucket, the queues, a new bus, the logs, and new clusters with their admin secrets.
   * A deployment fails rather than change the key of a cluster that exists: see the cluster's `encryptionKey`.
   * @default - keys that AWS manages
   */
  readonly encryptionKey?: IKey;
  /**
   * The memory, of 512 MB or more, and the X-Ray tracing of tenantdb's own functions.
   * @default - 512 MB, and no tracing
   */
  readonly functions?: Pick<FunctionOptions, 'memorySize' | 'tracing'>;
  /** @default RetentionDays.THREE_MONTHS */
  readonly logRetention?: RetentionDays;
  /**
   * `DESTROY` lifts all protection, so that deleting the stack deletes every tenant's data.
   * @default RemovalPolicy.RETAIN
   */
  readonly removalPolicy?: RemovalPolicy.RETAIN | RemovalPolicy.DESTROY;
  /**
   * How many databases are kept ready for new tenants.
   * @default 5
   */
  readonly spares?: number;
  /**
   * Extensions that the admin installs in every database, because a migration is not allowed to.
   * @default []
   */
  readonly extensions?: readonly string[];
  /**
   * What each tenant's login may do in its own database. `maintain` adds `TRUNCATE`, temporary tables, `REFRESH`,
   * `ANALYZE` and `setval`. `owner` may create and alter objects. A deployment applies a change to every database.
   * @default 'rows' - it reads and writes rows
   */
  readonly appRights?: AppRights;
  /**
   * What PostgreSQL enforces on each tenant's login.
   * @default - 100 connections; 30 s for a statement, 15 s idle in a transaction, 10 minutes idle
   */
  readonly roleLimits?: Partial<RoleLimits>;
  /**
   * How long a migration waits for a lock.
   * @default 2000
   */
  readonly lockTimeoutMs?: number;
  /**
   * How many databases of one cluster are migrated at once.
   * @default 4
   */
  readonly rolloutConcurrency?: number;
  /**
   * How long a deleted tenant can be restored.
   * @default 30
   */
  readonly retentionDays?: number;
  /**
   * How long the history keeps who changed what, and why. A new value applies to older entries too.
   * @default 365
   */
  readonly historyDays?: number;
  /**
   * Each tenant's own backups, in S3. They are apart from the cluster's.
   * @default - they are made on demand only, and kept for 30 days in a new bucket
   */
  readonly backups?: BackupOptions;
}

interface BackupOptions {
  /**
   * How often each tenant is backed up. The fleet's backups are spread over this time.
   * @default - on demand only
   */
  readonly everyHours?: number;
  /**
   * How long a backup is kept.
   * @default 30
   */
  readonly retentionDays?: number;
  /**
   * A bucket of your own in the stack's region, or the one that a destroyed stack left. No other deployment may use it.
   * @default - a new bucket
   */
  readonly bucket?: IBucket;
  /**
   * How many backups, restores and moves are worked on at once, from 2 to 50.
   * @default 2
   */
  readonly concurrency?: number;
  /**
   * Whether to add the VPC's gateway endpoint for S3. Say false if the VPC has one that this app does not define.
   * @default - as `createEndpoints`
   */
  readonly createS3Endpoint?: boolean;
}

interface ClusterBase {
  /** Lower-case letters, digits and hyphens. Tenants' records hold it, so it must never change. */
  readonly id: string;
  /**
   * How many databases it may hold, spares included.
   * @default 1000
   */
  readonly capacity?: number;
}

/** An Aurora Serverless v2 cluster that the construct makes. */
export interface NewCluster extends ClusterBase {
  /** @default 0.5 */
  readonly minAcu?: number;
  /** @default 16 */
  readonly maxAcu?: number;
  /**
   * Reader instances. They serve the `replica` source, and the first takes over if the writer fails.
   * @default 0
   */
  readonly readers?: number;
  /** @default AuroraPostgresEngineVersion.VER_17_9 */
  readonly version?: AuroraPostgresEngineVersion;
  /**
   * Encrypts the storage and the backups, and leaves the admin secret under AWS's key. `'aws/rds'` is the key that
   * AWS manages for RDS. Once the cluster exists, a deployment that would change its key fails.
   * @default - the `encryptionKey` of `TenantDatabases`, or else `'aws/rds'`
   */
  readonly encryptionKey?: IKey | 'aws/rds';
  /**
   * PostgreSQL's parameters. Any that starts with `pgaudit.` also loads pgaudit.
   * @default - TLS is required, and `autovacuum_naptime` fits `capacity`
   */
  readonly parameters?: Readonly<Record<string, string>>;
  /**
   * `['postgresql']` sends the server's log to CloudWatch, under `logRetention` and the stack's `encryptionKey`.
   * @default - no log is exported
   */
  readonly cloudwatchLogsExports?: string[];
  /**
   * How long backups are kept, from 1 to 35 days, and when they are made.
   * @default - 14 days, at a time that RDS chooses
   */
  readonly backup?: BackupProps;
  /**
   * When RDS may patch the cluster and its instances, in UTC: `'sun:04:00-sun:05:00'`.
   * @default - a time that RDS chooses
   */
  readonly preferredMaintenanceWindow?: string;
  /**
   * Lifts this cluster's protection. Deploy it before you take the cluster out of `clusters`, to have it deleted.
   * @default - the `removalPolicy` of `TenantDatabases`
   */
  readonly removalPolicy?: RemovalPolicy.DESTROY;
}

/** A cluster or instance of your own, on PostgreSQL 16 or later. */
export interface ExistingCluster extends ClusterBase {
  readonly database: IDatabaseCluster | IDatabaseInstance;
  /** What `show max_connections` answers there. The warning on connections is based on it. */
  readonly connectionLimit: number;
  /**
   * Holds `{ username, password }` of its master user.
   * @default - the `secret` of `database`
   */
  readonly adminSecret?: ISecret;
  /**
   * Read replicas, for the `replica` source.
   * @default - an Aurora cluster's reader endpoint; for an instance, none
   */
  readonly replicas?: readonly IDatabaseInstance[];
  /**
   * The certificate, in PEM, of a private authority that signed the server's.
   * @default - Amazon's authorities are trusted
   */
  readonly ca?: string;
}

export interface ConnectOptions {
  /**
   * What the function or task passes to `createTenancy`. It is used only to warn of too many connections.
   * @default 10
   */
  readonly maxConnections?: number | 'auto';
}

const BACKUP_OPTIONS = ['everyHours', 'retentionDays', 'bucket', 'concurrency', 'createS3Endpoint'];

/** Refuses at synthesis what would otherwise fail a deployment, many minutes in. */
export function checkProps(props: TenantDatabasesProps): void {
  const { migrations, clusters, vpc, vpcSubnets, removalPolicy, appRights } = props;
  if (!migrations) throw new Error('TenantDatabases needs migrations: the folder of your SQL files.');
  if (vpcSubnets && !vpc) throw new Error('vpcSubnets needs the vpc that they are in.');
  if (removalPolicy && ![RemovalPolicy.RETAIN, RemovalPolicy.DESTROY].includes(removalPolicy)) {
    throw new Error('removalPolicy must be RETAIN or DESTROY.');
  }
  if (appRights !== undefined && !APP_RIGHTS.includes(appRights)) {
    throw new Error(`appRights must be rows, maintain or owner, not ${quote(appRights)}.`);
  }
  const memorySize = props.functions?.memorySize;
  // The worker needs this much for a large migration.
  if (memorySize !== undefined) wholeNumber('functions.memorySize', memorySize, 512, 10_240);
  const { backups = {} } = props;
  const unknown =
    typeof backups === 'object'
      ? Object.keys(backups).find((name) => !BACKUP_OPTIONS.includes(name))
      : backups;
  // A misspelt schedule would otherwise mean no backups, and no alarm.
  if (unknown !== undefined)
    throw new Error(`backups takes ${BACKUP_OPTIONS.join(', ')}, not ${quote(unknown)}.`);
  if (clusters?.length === 0) throw new Error('clusters is empty. Name at least one, or leave it out.');

  const seen = new Set<string>();
  for (const cluster of clusters ?? []) {
    const { id } = cluster;
    if (typeof id !== 'string' || !/^[a-z0-9][a-z0-9-]{0,31}$/.test(id)) {
      throw new Error(
        `${quote(id)} is not a cluster id. Use up to 32 lower-case letters, digits and hyphens.`,
      );
    }
    if (seen.has(id)) throw new Error(`Two clusters have the id ${id}.`);
    if ('database' in cluster && !vpc) throw new Error(`Cluster ${id} exists already, so pass its vpc too.`);
    if (
      'removalPolicy' in cluster &&
      (cluster.removalPolicy ?? RemovalPolicy.DESTROY) !== RemovalPolicy.DESTROY
    ) {
      throw new Error(`removalPolicy of cluster ${id} can only be DESTROY.`);
    }
    seen.add(id);
  }
}

/** The settings that the registry stores, with their defaults filled in. */
export function fleetSettings(props: TenantDatabasesProps): Omit<Settings, 'clusters'> {
  const setting = (name: 'spares' | 'lockTimeoutMs' | 'rolloutConcurrency' | 'retentionDays') =>
    props[name] ?? DEFAULT_SETTINGS[name];
  const limit = (name: keyof Settings['roleLimits'], min: number) =>
    wholeNumber(`roleLimits.${name}`, props.roleLimits?.[name] ?? DEFAULT_SETTINGS.roleLimits[name], min);

  return {
    spares: wholeNumber('spares', setting('spares'), 0, MAX_SPARES),
    extensions: [...(props.extensions ?? DEFAULT_SETTINGS.extensions)],
    roleLimits: {
      connections: limit('connections', 1),
      statementTimeoutMs: limit('statementTimeoutMs', 0),
      idleInTransactionTimeoutMs: limit('idleInTransactionTimeoutMs', 0),
      idleTimeoutMs: limit('idleTimeoutMs', 0),
    },
    appRights: props.appRights,
    lockTimeoutMs: wholeNumber('lockTimeoutMs', setting('lockTimeoutMs'), 1),
    rolloutConcurrency: wholeNumber('rolloutConcurrency', setting('rolloutConcurrency'), 1, 50),
    retentionDays: wholeNumber('retentionDays', setting('retentionDays'), 0, 3650),
    historyDays:
      props.historyDays === undefined ? undefined : wholeNumber('historyDays', props.historyDays, 1, 36_500),
    backups: props.backups && backupSettings(props.backups),
  };
}

function backupSettings({
  everyHours,
  retentionDays = DEFAULT_BACKUPS.retentionDays,
}: BackupOptions): BackupSettings {
  wholeNumber('backups.retentionDays', retentionDays, 1, 3650);
  if (everyHours === undefined) return { retentionDays };
  if (wholeNumber('backups.everyHours', everyHours, 1, 744) >= 24 * retentionDays) {
    throw new Error(
      `A backup would expire after ${retentionDays} days, before the next one is ready. Raise backups.retentionDays, ` +
        'or lower backups.everyHours.',
    );
  }
  return { everyHours, retentionDays };
}
