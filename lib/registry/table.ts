import { DynamoDBClient } from '@aws-sdk/client-dynamodb';
import { DynamoDBDocumentClient, GetCommand, QueryCommand } from '@aws-sdk/lib-dynamodb';
import type { QueryCommandInput } from '@aws-sdk/lib-dynamodb';
import { type Env, requireEnv } from '../model/env.ts';
import type { Author } from '../model/history.ts';
import { awsConfig } from './aws.ts';
import { FORMAT, INDEXES, type Key, TTL_ATTRIBUTE } from './layout.ts';

export type Query = Omit<QueryCommandInput, 'TableName'>;

export interface Page<T> {
  items: T[];
  /** Where the next page starts. Even an empty page can have one. */
  next?: Record<string, unknown>;
}

/** Attributes that belong to the table and its indexes. They are left out of the records that reads return. */
const TABLE_ATTRIBUTES = [
  'pk',
  'sk',
  'format',
  TTL_ATTRIBUTE,
  INDEXES.list.pk,
  INDEXES.list.sk,
  INDEXES.due.pk,
];

/** The registry's DynamoDB table, for reading. Writes go through `commit`. */
export class Table {
  readonly name: string;
  readonly client: DynamoDBDocumentClient;
  /** Whom the history names for the changes that are committed here. */
  readonly author: Author = { actor: 'worker' };

  constructor(env: Env, attemptTimeoutMs?: number) {
    this.name = requireEnv(env, 'TENANTDB_TABLE');
    this.client = DynamoDBDocumentClient.from(
      new DynamoDBClient(awsConfig(env, 'DYNAMODB', attemptTimeoutMs)),
      {
        marshallOptions: { removeUndefinedValues: true },
      },
    );
  }

  /** The same table and connections, for changes by someone else. */
  by(author: Author): Table {
    return Object.assign(Object.create(this) as Table, { author });
  }

  /** Strongly consistent: it sees every write that has been acknowledged. */
  async get<T>(key: Key): Promise<T | undefined> {
    const { Item } = await this.client.send(
      new GetCommand({ TableName: this.name, Key: key, ConsistentRead: true }),
    );
    return Item && (toRecord(Item) as T);
  }

  /** Strongly consistent, unless it reads an index. */
  async page<T>(query: Query): Promise<Page<T>> {
    const { Items = [], LastEvaluatedKey } = await this.client.send(
      new QueryCommand({ TableName: this.name, ConsistentRead: !query.IndexName, ...query }),
    );
    return { items: Items.map(toRecord) as T[], next: LastEvaluatedKey };
  }

  async *all<T>(query: Query): AsyncGenerator<T> {
    let start = query.ExclusiveStartKey;
    do {
      const { items, next } = await this.page<T>({ ...query, ExclusiveStartKey: start });
      yield* items;
      start = next;
    } while (start);
  }

  close(): void {
    this.client.destroy();
  }
}

/** Everything under one `pk`, in the order of `sk`. */
export const inPartition = (pk: string): Query => ({
  KeyConditionExpression: 'pk = :pk',
  ExpressionAttributeValues: { ':pk': pk },
});

/** Everything in one list of the `list` index. */
export const inList = (list: string): Query => ({
  IndexName: INDEXES.list.name,
  KeyConditionExpression: `${INDEXES.list.pk} = :list`,
  ExpressionAttributeValues: { ':list': list },
});

function toRecord(item: Record<string, unknown>): unknown {
  if (item.format !== FORMAT) {
    throw new Error(
      `Registry item ${String(item.pk)} has format ${String(item.format)}, and this tenantdb reads format ` +
        `${FORMAT}. Upgrade tenantdb.`,
    );
  }
  return Object.fromEntries(Object.entries(item).filter(([name]) => !TABLE_ATTRIBUTES.includes(name)));
}
