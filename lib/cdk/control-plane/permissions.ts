import type { ITable } from 'aws-cdk-lib/aws-dynamodb';
import { Grant, type IGrantable } from 'aws-cdk-lib/aws-iam';
import type { ISecret } from 'aws-cdk-lib/aws-secretsmanager';
import { INDEXES, TENANT_LIST } from '../../registry/layout.ts';

// Which function may read and write which items of the registry.
//
// IAM has no action for a transaction: it checks each write as a PutItem, UpdateItem, DeleteItem or
// ConditionCheckItem. AWS does not say whether it checks each against its own key or against all the keys of the
// transaction. So all of a function's write actions share one list of keys, which works either way.

interface Access {
  actions: string[];
  /** Patterns for the partition key of the table, or of `index`. Without them, every key is allowed. */
  keys?: string[];
  index?: string;
}

const WRITE = ['PutItem', 'UpdateItem', 'DeleteItem'];

export const READ_ALL: Access[] = [
  { actions: ['GetItem', 'Query', 'ConditionCheckItem'] },
  ...Object.values(INDEXES).map(({ name }) => ({ actions: ['Query'], index: name })),
];

// Only DEPLOY may write `settings`, because it names the hosts that the worker sends admin passwords to.
const TENANT_RECORDS = [
  'tenant#*',
  'domain#*',
  'schema#*',
  'backup#*',
  'name',
  'census',
  'event#*',
  'history#*',
];
const FLEET_RECORDS = ['spare', 'cluster', 'source#*', 'control#*', 'rollout#*', 'idempotency#*', 'release'];

export const LIST_TENANTS: Access[] = [{ actions: ['Query'], index: INDEXES.list.name, keys: [TENANT_LIST] }];

export const ROUTE: Access[] = [
  { actions: ['GetItem'], keys: ['tenant#*', 'domain#*', 'source#*'] },
  ...LIST_TENANTS,
];

export const REGISTER: Access[] = [
  { actions: ['GetItem'], keys: ['settings', 'release', 'idempotency#*'] },
  { actions: ['Query'], keys: ['spare', 'cluster'] },
  {
    actions: [...WRITE, 'ConditionCheckItem'],
    // `release` is for sign-up functions of version 0.1, which run under this policy until they are updated.
    keys: [
      'tenant#*',
      'domain#*',
      'idempotency#*',
      'event#*',
      'history#*',
      'name',
      'spare',
      'census',
      'release',
    ],
  },
];

export const ADMINISTER: Access[] = [
  ...READ_ALL,
  { actions: WRITE, keys: [...TENANT_RECORDS, ...FLEET_RECORDS] },
];

export const WORK: Access[] = [
  ...READ_ALL,
  { actions: WRITE, keys: [...TENANT_RECORDS, ...FLEET_RECORDS, 'discard', 'usage#*'] },
];

export const DEPLOY: Access[] = [
  ...READ_ALL,
  {
    actions: ['PutItem', 'UpdateItem'],
    keys: ['settings', 'rollout#*', 'event#*', 'history#fleet', 'cluster'],
  },
];

export function grantTable(grantee: IGrantable, table: ITable, accesses: Access[]): void {
  for (const { actions, keys, index } of accesses) {
    Grant.addToPrincipal({
      grantee,
      actions: actions.map((action) => `dynamodb:${action}`),
      resourceArns: [index ? `${table.tableArn}/index/${index}` : table.tableArn],
      conditions: keys && { 'ForAllValues:StringLike': { 'dynamodb:LeadingKeys': keys } },
    });
  }
}

export function grantKeyring(grantee: IGrantable, keyring: ISecret, { rotate = false } = {}): void {
  Grant.addToPrincipal({
    grantee,
    actions: ['secretsmanager:GetSecretValue', ...(rotate ? ['secretsmanager:PutSecretValue'] : [])],
    resourceArns: [keyring.secretArn],
  });
}
