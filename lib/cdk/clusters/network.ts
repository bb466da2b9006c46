import { BlockList } from 'node:net';
import { Annotations, AspectPriority, Aspects, CfnResource, Stack, Token } from 'aws-cdk-lib';
import * as ec2 from 'aws-cdk-lib/aws-ec2';
import { ManagedPolicy } from 'aws-cdk-lib/aws-iam';
import type { CfnFunction, Function as LambdaFunction } from 'aws-cdk-lib/aws-lambda';
import { Construct } from 'constructs';
import { type CommonProps, logGroup } from '../defaults/common-props.ts';
import { suppressNagRule } from '../defaults/nag.ts';
import { RDS_AUTHORITIES } from '../lambda/function.ts';
import type { TenantDatabasesProps } from '../tenant-databases-props.ts';
import type { FleetCluster } from './cluster.ts';

const CIDR = '10.0.0.0/16';

/** A retained cluster still uses these, so deleting the stack would fail unless they are retained too. */
const RETAINED_WITH_CLUSTERS = [
  ec2.CfnVPC,
  ec2.CfnSubnet,
  ec2.CfnRouteTable,
  ec2.CfnSubnetRouteTableAssociation,
];

/** The VPC, with the endpoints and rules by which its functions reach DynamoDB, Secrets Manager, S3 and the clusters. */
export class Network extends Construct {
  readonly vpc: ec2.IVpc;
  readonly subnets: ec2.SubnetSelection;
  /** The security group of the worker, and of functions that `attach` moves here. The clusters let it in. */
  readonly clients: ec2.SecurityGroup;
  readonly #endpoints: Construct[] = [];
  /** The Secrets Manager endpoint, if it is in a VPC that may have more than one CIDR block. */
  readonly #sharedEndpoint?: ec2.InterfaceVpcEndpoint;
  #needsS3: boolean;

  constructor(scope: Construct, id: string, props: TenantDatabasesProps, common: CommonProps) {
    super(scope, id);
    this.vpc = props.vpc ?? this.#newVpc(common);
    const { subnets, hasPublic } = this.vpc.selectSubnets(props.vpcSubnets);
    if (hasPublic) {
      throw new Error(
        'A function in a public subnet reaches nothing. Choose private or isolated vpcSubnets.',
      );
    }
    this.subnets = { subnets };
    this.clients = new ec2.SecurityGroup(this, 'Clients', {
      vpc: this.vpc,
      description: 'Functions that connect to tenant databases',
    });

    const isIsolated = subnets.some((subnet) => this.vpc.isolatedSubnets.includes(subnet));
    const createEndpoints = props.createEndpoints ?? !props.vpc;
    this.#needsS3 = props.backups?.createS3Endpoint ?? createEndpoints;
    const visit = (node: unknown) => node === this && this.addS3Endpoint();
    Aspects.of(this).add({ visit }, { priority: AspectPriority.MUTATING });

    if (createEndpoints) {
      const endpoint = this.#addEndpoints(props.vpc ? cidrsOf(props.vpc) : [CIDR]);
      this.#sharedEndpoint = props.vpc && endpoint;
      this.admit(this.clients);
    } else if (props.createEndpoints === undefined && isIsolated) {
      Annotations.of(scope).addWarningV2(
        'tenantdb:endpoints',
        'Functions in isolated subnets need VPC endpoints for DynamoDB, Secrets Manager and S3. Set ' +
          'createEndpoints to true to add them, or to false if the VPC has them.',
      );
    } else if (props.backups?.createS3Endpoint === undefined && isIsolated) {
      // An app that was written for release 0.1 has said only that the VPC has the other two.
      Annotations.of(scope).addWarningV2(
        'tenantdb:s3Endpoint',
        'In isolated subnets the worker needs a VPC endpoint for S3, or no tenant can be backed up or purged. Set ' +
          'backups.createS3Endpoint to true to add it, or to false if the VPC has it.',
      );
    }
  }

  /**
   * Call it at synthesis. A route table can lead to only one endpoint for S3, and an app may define its own, before
   * or after this construct.
   */
  addS3Endpoint(): void {
    if (!this.#needsS3) return;
    this.#needsS3 = false;
    const served = this.node.root.node
      .findAll()
      .filter((part) => part instanceof ec2.CfnVPCEndpoint)
      .filter((endpoint) => JSON.stringify(endpoint.stack.resolve(endpoint.serviceName)).includes('.s3"'))
      .flatMap(({ routeTableIds = [] }) => routeTableIds);
    const subnets = this.subnets.subnets?.filter(
      ({ routeTable }) => !served.includes(routeTable.routeTableId),
    );
    if (!subnets?.length) return;
    new ec2.GatewayVpcEndpoint(this, 'S3', {
      vpc: this.vpc,
      service: ec2.GatewayVpcEndpointAwsService.S3,
      subnets: [{ subnets }],
    });
  }

  /** The resources that must exist before a client can connect. Call it after the clusters have let `clients` in. */
  connectivity() {
    const ingressRules = Stack.of(this)
      .node.findAll()
      .filter((rule) => rule instanceof ec2.CfnSecurityGroupIngress)
      .filter((rule) => rule.sourceSecurityGroupId === this.clients.securityGroupId);
    const { internetConnectivityEstablished } = this.vpc.selectSubnets(this.subnets);
    return [...this.#endpoints, ...ingressRules, internetConnectivityEstablished];
  }

  /** Lets `client` reach the keyring, also from a subnet whose addresses the app does not know. */
  admit(client: ec2.IConnectable): void {
    if (!this.#sharedEndpoint) return;
    for (const group of client.connections.securityGroups) {
      Annotations.of(group).acknowledgeWarning('@aws-cdk/aws-ec2:ipv4IgnoreEgressRule');
    }
    client.connections.allowToDefaultPort(this.#sharedEndpoint, 'tenantdb');
  }

  /**
   * Lets a user's function reach the clusters and verify their certificates. One in no VPC is moved into this
   * one.
   */
  attach(fn: LambdaFunction, clusters: FleetCluster[]): void {
    const resource = fn.node.defaultChild as CfnFunction;
    if (fn.isBoundToVpc) {
      for (const cluster of clusters) cluster.allowFrom(fn);
      this.admit(fn);
    } else {
      resource.vpcConfig = {
        subnetIds: this.vpc.selectSubnets(this.subnets).subnetIds,
        securityGroupIds: [this.clients.securityGroupId],
      };
      fn.role?.addManagedPolicy(
        ManagedPolicy.fromAwsManagedPolicyName('service-role/AWSLambdaVPCAccessExecutionRole'),
      );
    }

    const environment = Stack.of(fn).resolve(resource.environment) as
      CfnFunction.EnvironmentProperty | undefined;
    for (const [name, value] of Object.entries(RDS_AUTHORITIES)) {
      if (!Object.hasOwn(environment?.variables ?? {}, name)) fn.addEnvironment(name, value);
    }
  }

  #newVpc(common: CommonProps): ec2.Vpc {
    const vpc = new ec2.Vpc(this, 'Vpc', {
      ipAddresses: ec2.IpAddresses.cidr(CIDR),
      maxAzs: 2,
      natGateways: 0,
      subnetConfiguration: [{ name: 'Isolated', subnetType: ec2.SubnetType.PRIVATE_ISOLATED, cidrMask: 20 }],
    });
    for (const part of vpc.node.findAll()) {
      if (CfnResource.isCfnResource(part) && RETAINED_WITH_CLUSTERS.some((type) => part instanceof type)) {
        part.applyRemovalPolicy(common.removalPolicy);
      }
    }
    vpc.addFlowLog('Rejected', {
      trafficType: ec2.FlowLogTrafficType.REJECT,
      destination: ec2.FlowLogDestination.toCloudWatchLogs(logGroup(this, 'FlowLogs', common)),
    });
    return vpc;
  }

  #addEndpoints(cidrs: string[]): ec2.InterfaceVpcEndpoint {
    const dynamoDb = new ec2.GatewayVpcEndpoint(this, 'DynamoDb', {
      vpc: this.vpc,
      service: ec2.GatewayVpcEndpointAwsService.DYNAMODB,
      subnets: [this.subnets],
    });
    const secretsManager = new ec2.InterfaceVpcEndpoint(this, 'SecretsManager', {
      vpc: this.vpc,
      service: ec2.InterfaceVpcEndpointAwsService.SECRETS_MANAGER,
      subnets: { ...this.subnets, onePerAz: true },
      open: false,
    });
    // Its private DNS name sends every Secrets Manager call in the VPC here, so it must accept them all.
    for (const cidr of cidrs)
      secretsManager.connections.allowDefaultPortFrom(ec2.Peer.ipv4(cidr), 'The whole VPC');
    suppressNagRule(
      secretsManager,
      'EC23',
      "It admits only the VPC's own blocks, which the rule cannot always read.",
    );
    this.#endpoints.push(dynamoDb, secretsManager);
    return secretsManager;
  }
}

/** The VPC's primary block, which is the only one that it tells, and the blocks of its subnets outside that. */
function cidrsOf(vpc: ec2.IVpc): string[] {
  const primary = (vpc.node.defaultChild as ec2.CfnVPC | undefined)?.cidrBlock ?? vpc.vpcCidrBlock;
  if (Token.isUnresolved(primary)) return [vpc.vpcCidrBlock];
  const [address = '', bits] = primary.split('/');
  const inPrimary = new BlockList();
  inPrimary.addSubnet(address, Number(bits));

  const subnets = [...vpc.publicSubnets, ...vpc.privateSubnets, ...vpc.isolatedSubnets];
  const others = subnets.flatMap(knownCidr).filter((cidr) => !inPrimary.check(cidr.split('/')[0]!));
  return [vpc.vpcCidrBlock, ...others];
}

function knownCidr(subnet: ec2.ISubnet): string[] {
  try {
    return Token.isUnresolved(subnet.ipv4CidrBlock) ? [] : [subnet.ipv4CidrBlock];
  } catch {
    // An imported subnet throws if it was not told its block.
    return [];
  }
}
