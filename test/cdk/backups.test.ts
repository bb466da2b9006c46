import { Stack } from 'aws-cdk-lib';
import * as ec2 from 'aws-cdk-lib/aws-ec2';
import { DatabaseInstance, DatabaseInstanceEngine } from 'aws-cdk-lib/aws-rds';
import { Bucket } from 'aws-cdk-lib/aws-s3';
import { TenantDatabases } from '../../lib/cdk/index.ts';
import { LONG_WORK_EVENT_TYPES } from '../../lib/model/events.ts';
import { connects, hasPath, isAllowed } from './support/reach.ts';
import { EXAMPLE, example, messagesOf, newApp } from './support/synth.ts';
import { Template } from './support/template.ts';

const endpointsForS3 = (template) =>
  template.all('EC2::VPCEndpoint').filter(({ ServiceName }) => ServiceName.endsWith('.s3'));

describe('with a schedule, two new clusters and two of your own', () => {
  let template;
  beforeAll(() => {
    const props = (stack) => {
      const vpc = new ec2.Vpc(stack, 'Vpc');
      const own = (id, allowAllOutbound) => ({
        id,
        connectionLimit: 400,
        database: new DatabaseInstance(stack, id, {
          vpc,
          engine: DatabaseInstanceEngine.POSTGRES,
          securityGroups: [new ec2.SecurityGroup(stack, `${id}Group`, { vpc, allowAllOutbound })],
        }),
      });
      const clusters = [{ id: 'a' }, { id: 'b' }, own('open', true), own('shut', false)];
      return { vpc, clusters, backups: { everyHours: 6, concurrency: 5, createS3Endpoint: true } };
    };
    template = Template.of(example({ props }).stack);
  });

  test('the bucket is private, encrypted and for TLS only, and keeps neither versions nor unfinished uploads', () => {
    const { id, meta, ...bucket } = template.one('S3::Bucket');
    expect(bucket).toEqual({
      BucketEncryption: {
        ServerSideEncryptionConfiguration: [{ ServerSideEncryptionByDefault: { SSEAlgorithm: 'AES256' } }],
      },
      LifecycleConfiguration: {
        Rules: [{ AbortIncompleteMultipartUpload: { DaysAfterInitiation: 1 }, Status: 'Enabled' }],
      },
      PublicAccessBlockConfiguration: {
        BlockPublicAcls: true,
        BlockPublicPolicy: true,
        IgnorePublicAcls: true,
        RestrictPublicBuckets: true,
      },
    });
    expect(template.one('S3::BucketPolicy').PolicyDocument.Statement).toMatchObject([
      { Effect: 'Deny', Action: 's3:*', Condition: { Bool: { 'aws:SecureTransport': 'false' } } },
    ]);
  });

  test('the schedule reaches the rollout, and the endpoint is added by itself', () => {
    expect(template.settings.backups).toEqual({ everyHours: 6, retentionDays: 30 });
    expect(template.all('EC2::VPCEndpoint').map(({ ServiceName }) => ServiceName)).toEqual([
      'com.amazonaws.us-east-1.s3',
    ]);
  });

  test("long work has its own queue and its own workers, and takes none of the others'", () => {
    const workersFor = (type) =>
      template
        .all('Events::Rule')
        .filter(({ EventPattern }) => EventPattern?.['detail-type'].includes(type))
        .flatMap(({ Targets }) => Targets.map(({ Arn }) => Arn))
        .map((arn) => template.all('Lambda::EventSourceMapping').find((one) => one.EventSourceArn === arn))
        .map(({ ScalingConfig }) => ScalingConfig.MaximumConcurrency);
    expect([...LONG_WORK_EVENT_TYPES, 'TenantSuspended'].map(workersFor)).toEqual([[5], [5], [4 * 4 + 6]]);
  });

  test('a new cluster and any other can connect both ways, on the port of PostgreSQL alone', () => {
    const groups = {
      a: template.one('RDS::DBCluster', 'DatabasesClustera').VpcSecurityGroupIds,
      b: template.one('RDS::DBCluster', 'DatabasesClusterb').VpcSecurityGroupIds,
      open: template.one('RDS::DBInstance', 'open').VPCSecurityGroups,
      shut: template.one('RDS::DBInstance', 'shut').VPCSecurityGroups,
    };
    const ids = Object.keys(groups);
    const pairs = ids.flatMap((from) => ids.filter((to) => to !== from).map((to) => [from, to]));
    const closedOn = (port) =>
      pairs.filter(([from, to]) => !connects(template, groups[from], groups[to], port));
    expect(closedOn(5432)).toEqual([
      ['open', 'shut'],
      ['shut', 'open'],
    ]);
    expect(closedOn(443)).toEqual(pairs);
  });
});

test('a bucket that a destroyed stack left is taken up, and an endpoint of your own takes the place of ours', () => {
  const { stack, databases } = example({
    props: (stack) => ({ backups: { bucket: Bucket.fromBucketName(stack, 'Old', 'left-behind') } }),
  });
  databases.vpc.addGatewayEndpoint('Mine', { service: ec2.GatewayVpcEndpointAwsService.S3 });
  const template = Template.of(stack);
  const worker = template.fn('DatabasesWorker');

  expect([template.all('S3::Bucket'), template.all('S3::BucketPolicy')]).toEqual([[], []]);
  expect(worker.Environment.Variables.TENANTDB_BUCKET).toBe('left-behind');
  const read = { action: 's3:GetObject', resource: 'arn:aws:s3:::left-behind/t_a/b_1/data' };
  expect(isAllowed(template, worker, read)).toBe(true);
  expect(endpointsForS3(template)).toMatchObject([{ id: expect.stringContaining('Mine') }]);
  expect(hasPath(template, worker, { service: 's3' })).toBe(true);
});

test('isolated subnets whose endpoints are your own get a warning until you say whether they have one for S3', () => {
  const warnings = (backups) => {
    const subnetConfiguration = [{ name: 'Isolated', subnetType: ec2.SubnetType.PRIVATE_ISOLATED }];
    const props = (stack) => ({
      vpc: new ec2.Vpc(stack, 'Vpc', { subnetConfiguration }),
      createEndpoints: false,
      backups,
    });
    return messagesOf(example({ props }).stack, 'warning').filter((text) => text.includes('tenantdb:'));
  };
  expect(warnings(undefined)).toEqual([expect.stringContaining('backups.createS3Endpoint')]);
  expect(warnings({ createS3Endpoint: false })).toEqual([]);
});

test.each([
  [{ everyHours: 0.5 }, 'backups.everyHours must be a whole number from 1 to 744'],
  [{ retentionDays: 0 }, 'backups.retentionDays must be a whole number from 1 to 3650'],
  [{ everyHours: 168, retentionDays: 7 }, 'would expire after 7 days, before the next one is ready'],
  [{ concurrency: 1 }, 'backups.concurrency must be a whole number from 2 to 50'],
  [{ schedule: 'daily' }, 'not "schedule"'],
  [true, 'backups takes everyHours'],
])('backups: %j is refused', (backups, message) => {
  expect(() => new TenantDatabases(new Stack(newApp(), 'App'), 'Databases', { ...EXAMPLE, backups })).toThrow(
    message,
  );
});
