// The layout of the registry, the DynamoDB table: its keys and indexes.

/** The format of every item, stored in its `format` attribute. */
export const FORMAT = 1;

export interface Key {
  pk: string;
  sk: string;
}

/** In seconds since 1970. DynamoDB deletes days late, so nothing may depend on the deletion. */
export const TTL_ATTRIBUTE = 'ttl';

/** Both indexes are sparse and project every attribute. Both can be a moment behind the table. */
export const INDEXES = {
  /** Every tenant, by id; and other things that are listed, each under a `listPk` of its own. */
  list: { name: 'list', pk: 'listPk', sk: 'listSk' },
  /** Work that the sweep must look at, by the time it falls due. */
  due: { name: 'due', pk: 'duePk', sk: 'dueAt' },
} as const;

export const TENANT_LIST = 'tenants';
export const SOURCE_LIST = 'sources';
export const ROLLOUT_LIST = 'rollouts';
/** In the `due` index: every change in the order of time, for listing them and for the sweep to expire them. */
export const HISTORY_LIST = 'history';

/** The list of the items, besides its own, that hold a tenant's name or domains. A purge erases them. */
export const tracesOf = (tenantId: string) => `about#${tenantId}`;

/** The attributes that put the item with this key in that list. */
export const about = (tenantId: unknown, { pk, sk }: Key) =>
  typeof tenantId === 'string' && {
    [INDEXES.list.pk]: tracesOf(tenantId),
    [INDEXES.list.sk]: JSON.stringify([pk, sk]),
  };

/** The stream records that the publish function receives, as a Lambda event filter. */
export const EVENT_FILTER = { eventName: ['INSERT'], dynamodb: { Keys: { sk: { S: ['event'] } } } };

// IAM policies tell these apart by the start of `pk`, so that a function reaches only the kinds it needs.
export const keys = {
  /** The tenant's record. */
  tenant: (id: string): Key => ({ pk: `tenant#${id}`, sk: 'tenant' }),
  /** A copy of its tenant's route, so that a request takes one read. Once released, a temporary reservation. */
  domain: (domain: string): Key => ({ pk: `domain#${domain}`, sk: 'domain' }),
  /** Every tenant in the order of names, in items so small that a search can read them all. */
  name: (position: string): Key => ({ pk: 'name', sk: position }),
  source: (name: string): Key => ({ pk: `source#${name}`, sk: 'source' }),
  /** Only a deployment may write it, because it names the hosts that the worker sends admin passwords to. */
  settings: (): Key => ({ pk: 'settings', sk: 'settings' }),
  /** The latest deployment. It names hosts too, so it shares the partition of the settings. */
  deployment: (): Key => ({ pk: 'settings', sk: 'deployment' }),
  /** The release that the fleet should be on. */
  release: (): Key => ({ pk: 'release', sk: 'release' }),
  /** One item for each numbered slot, so that racing workers cannot make more spares than the target. */
  spare: (slot: number): Key => ({ pk: 'spare', sk: String(slot).padStart(4, '0') }),
  /** A database that nobody will use, recorded until it has been dropped. */
  discard: (database: string): Key => ({ pk: 'discard', sk: database }),
  /** A database that may hold the data of a tenant that the registry has forgotten. */
  forgotten: (database: string): Key => ({ pk: 'control#forgotten', sk: database }),
  /** One shard of the count of tenants with a status and schema version. */
  tenantCount: (shard: string): Key => ({ pk: 'census', sk: shard }),
  /** How many databases a cluster holds, and whether it is closed. */
  cluster: (id: string): Key => ({ pk: 'cluster', sk: id }),
  idempotency: (key: string): Key => ({ pk: `idempotency#${key}`, sk: 'idempotency' }),
  event: (id: string): Key => ({ pk: `event#${id}`, sk: 'event' }),
  /** One entry of a tenant's history, or of the fleet's. `position` starts with its time. */
  change: (tenantId: string | undefined, position: string): Key => ({
    pk: `history#${tenantId ?? 'fleet'}`,
    sk: position,
  }),
  /** Part of the last measurement of a cluster's databases. */
  sample: (cluster: string, part: number): Key => ({ pk: `usage#cluster#${cluster}`, sk: String(part) }),
  /** One hour's figures of the tenants whose ids start alike. */
  usageHour: (shard: string, hour: string): Key => ({ pk: `usage#hours#${shard}`, sk: hour }),
  /** A question about running queries, for the few seconds until the worker's answer has been read. */
  inquiry: (id: string): Key => ({ pk: `control#inquiry#${id}`, sk: 'inquiry' }),
  schema: (tenantId: string, name: string): Key => ({ pk: `schema#${tenantId}`, sk: `schema#${name}` }),
  backup: (tenantId: string, id: string): Key => ({ pk: `backup#${tenantId}`, sk: id }),
  /** Present while the tenant has a transfer. */
  transfer: (tenantId: string): Key => ({ pk: 'control#transfers', sk: tenantId }),
  rollout: (id: string, part = 'rollout'): Key => ({ pk: `rollout#${id}`, sk: part }),
  /** The one-off records of the control plane: which tenant a database belongs to, a rotation under way. */
  control: (name: string): Key => ({ pk: `control#${name}`, sk: 'control' }),
};
