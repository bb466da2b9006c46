// One change for each prop, which life.test.ts deploys and then takes back.
//
//   from, to   The prop's value before and after. Without `from`, the prop is at first left out.
//   with       Other props of the same interface, in both templates.
//   on, off    The harm that the change and its undoing are known to do: see `harmOf`. Say why it is acceptable.
//   inert      The change does not show in a template that is made without bundling.
//
// A value may be a function of `{ shared, stack }`. What it makes in the stack `shared` is not examined.
import { Duration, RemovalPolicy } from 'aws-cdk-lib';
import { SecurityGroup, SubnetType, Vpc } from 'aws-cdk-lib/aws-ec2';
import { EventBus, Schedule } from 'aws-cdk-lib/aws-events';
import { Key } from 'aws-cdk-lib/aws-kms';
import { Tracing } from 'aws-cdk-lib/aws-lambda';
import { RetentionDays } from 'aws-cdk-lib/aws-logs';
import { AuroraPostgresEngineVersion, DatabaseInstance } from 'aws-cdk-lib/aws-rds';
import { Secret } from 'aws-cdk-lib/aws-secretsmanager';
import { Topic } from 'aws-cdk-lib/aws-sns';
import { TenantDatabases, TenantFunction } from '../../../lib/cdk/index.ts';
import { existingKeyring, existingTable } from './existing.ts';
import { EXAMPLE } from './synth.ts';

export const key = ({ shared }) => new Key(shared, 'Key');

export const vpc = ({ shared }) =>
  new Vpc(shared, 'Vpc', {
    natGateways: 0,
    subnetConfiguration: ['One', 'Two'].map((name) => ({ name, subnetType: SubnetType.PRIVATE_ISOLATED })),
  });

export const instance =
  (id) =>
  ({ shared }) =>
    DatabaseInstance.fromDatabaseInstanceAttributes(shared, id, {
      instanceIdentifier: id,
      instanceEndpointAddress: `${id}.example.com`,
      port: 5432,
      securityGroups: [SecurityGroup.fromSecurityGroupId(shared, `${id}Group`, 'sg-0123456789abcdef0')],
    });

export const secret =
  (name) =>
  ({ shared }) =>
    Secret.fromSecretNameV2(shared, name, name);

const otherDatabases = ({ shared }) => new TenantDatabases(shared, 'Other', EXAMPLE);
const otherHandler = ({ stack }) =>
  new TenantFunction(stack, 'Other', {
    databases: stack.node.findChild('Databases'),
    entry: 'test/cdk/fixtures/report.ts',
  });

const JWT = { jwtIssuer: 'https://login.example.com/', jwtAudience: ['web'] };
const CERTIFICATE = 'arn:aws:acm:us-east-1:111111111111:certificate/1';
const DOMAIN = { domainName: 'api.example.com', certificateArn: CERTIFICATE };

// A cluster that leaves the list is kept, in case that was a mistake. Its `removalPolicy` is how to have it deleted.
const CLUSTER_LEFT = ['leaves RDS::DBCluster', 'leaves RDS::DBInstance'];

export const CASES = {
  TenantDatabasesProps: {
    migrations: { to: 'functions/api/schema-migrations' },
    // It is bundled only together with migrations in code.
    migrationRunner: { to: 'test/cdk/fixtures/job.ts', inert: true },
    schemaMigrations: { from: undefined, to: EXAMPLE.schemaMigrations },
    seed: { from: undefined, to: EXAMPLE.seed },
    clusters: { to: [{ id: 'second' }, { id: 'main' }], off: CLUSTER_LEFT },
    // RDS does not move a subnet group to another VPC, so this deployment fails, with the cluster as it was.
    // https://github.com/hashicorp/terraform-provider-aws/issues/27459
    vpc: { to: vpc, on: ['replaces EC2::SecurityGroup'], off: ['replaces EC2::SecurityGroup'] },
    vpcSubnets: { with: { vpc }, to: { subnetGroupName: 'Two' } },
    createEndpoints: { with: { vpc }, to: true },
    // A bus stores nothing, and the sweep does the work of events that are lost in the change.
    bus: {
      to: ({ shared }) => new EventBus(shared, 'Bus'),
      on: ['deletes Events::EventBus'],
    },
    // The stack's own table is kept. Going back would make an empty one, which the rollout's handler refuses.
    table: { to: ({ shared }) => existingTable(shared), on: ['leaves DynamoDB::Table'] },
    // The check of an existing registry refuses a keyring that does not open its passwords.
    keyring: {
      with: { table: ({ shared }) => existingTable(shared) },
      to: ({ shared }) => existingKeyring(shared),
      on: ['leaves SecretsManager::Secret'],
    },
    alarmTopic: { to: ({ shared }) => new Topic(shared, 'Topic') },
    encryptionKey: { to: key, on: ['refused'], off: ['refused'] },
    functions: { to: { memorySize: 1024, tracing: Tracing.ACTIVE } },
    logRetention: { to: RetentionDays.ONE_YEAR },
    removalPolicy: {
      to: RemovalPolicy.DESTROY,
      on: [
        'DynamoDB::Table',
        'Logs::LogGroup',
        'RDS::DBCluster',
        'RDS::DBInstance',
        'S3::Bucket',
        'SecretsManager::Secret',
      ].map((type) => `unprotects ${type}`),
    },
    spares: { to: 20 },
    extensions: { to: ['postgis'] },
    appRights: { to: 'owner' },
    roleLimits: { to: { connections: 20 } },
    lockTimeoutMs: { to: 500 },
    rolloutConcurrency: { to: 8 },
    retentionDays: { to: 7 },
    historyDays: { to: 2555 },
    backups: { to: { everyHours: 24, retentionDays: 90, concurrency: 4, createS3Endpoint: false } },
  },

  NewCluster: {
    // The rollout refuses this while the cluster has tenants.
    id: { to: 'renamed', on: CLUSTER_LEFT, off: CLUSTER_LEFT },
    capacity: { to: 2000 },
    minAcu: { to: 2 },
    maxAcu: { to: 64 },
    readers: { to: 2 },
    // A major version has a parameter group of its own. The cluster is upgraded in place.
    version: {
      from: AuroraPostgresEngineVersion.VER_16_8,
      to: undefined,
      on: ['replaces RDS::DBClusterParameterGroup'],
      off: ['replaces RDS::DBClusterParameterGroup'],
    },
    encryptionKey: { to: key, on: ['refused'], off: ['refused'] },
    parameters: { to: { 'pgaudit.log': 'ddl', autovacuum_naptime: '30' } },
    cloudwatchLogsExports: { to: ['postgresql'] },
    backup: { to: { retention: Duration.days(35), preferredWindow: '02:00-03:00' } },
    preferredMaintenanceWindow: { to: 'sun:04:00-sun:05:00' },
    removalPolicy: {
      to: RemovalPolicy.DESTROY,
      on: ['unprotects RDS::DBCluster', 'unprotects RDS::DBInstance'],
    },
  },

  ExistingCluster: {
    id: { to: 'renamed' },
    capacity: { to: 50 },
    database: { to: instance('restored') },
    connectionLimit: { to: 800 },
    adminSecret: { to: secret('another') },
    replicas: { to: (scopes) => [instance('replica')(scopes)] },
    ca: { to: '-----BEGIN CERTIFICATE-----\nMIIB\n-----END CERTIFICATE-----\n' },
  },

  ConnectOptions: {
    maxConnections: { to: 2, inert: true },
  },

  TenantFunctionProps: {
    databases: { to: otherDatabases },
    entry: { to: 'test/cdk/fixtures/report.ts', inert: true },
    externalModules: { to: ['oracledb'], inert: true },
    maxConnections: { to: 2, inert: true },
  },

  TenantApiProps: {
    handler: { to: otherHandler },
    jwtIssuer: { with: JWT, to: 'https://other.example.com/' },
    jwtAudience: { with: JWT, to: ['app'] },
    tenantClaim: { with: JWT, to: 'org' },
    publicRoutes: { to: ['GET /health', 'GET /{proxy+}'] },
    corsOrigins: { to: [] },
    corsCredentials: { with: { corsOrigins: ['https://app.example.com'] }, to: true },
    corsHeaders: { to: ['x-request-id'] },
    requestsPerSecond: { to: 50 },
    domainName: { with: DOMAIN, to: 'other.example.com' },
    certificateArn: { with: DOMAIN, to: `${CERTIFICATE}2` },
  },

  TenantFanOutProps: {
    databases: { to: otherDatabases },
    handler: { to: otherHandler },
    schedule: { to: Schedule.rate(Duration.days(1)) },
    concurrency: { to: 50 },
  },
};
