import type { Context as LambdaContext, SQSRecord } from 'aws-lambda';
import type pg from 'pg';
import type { MiddlewareOptions } from './middleware/find-tenant.ts';
import type { HttpEvent } from './middleware/http-event.ts';
import type { BatchResponse, SqsRecord } from './middleware/lambda/messages.ts';
import type { HttpResponse } from './model/problem.ts';
import type { Tenant } from './model/route.ts';
import type { TransactionOptions } from './routing/client/transaction.ts';
import type { EachTenantResult } from './routing/scope/each-tenant.ts';
import type { SourceDecorator, SourceName } from './routing/sources/decorator.ts';
import type { ConnectionSettings } from './routing/sources/own-settings.ts';

/** What `createTenancy` gives. Its functions work apart from the object too. */
export interface Tenancy {
  /** Each `query` and `connect` goes to the database that is current at the call. `end()` leaves it usable. */
  readonly pool: pg.Pool;

  /**
   * A pool fixed to one tenant, wherever and whenever it is called. It needs no scope, shares the budget and
   * joins no `transaction`. It checks no access: never pass it a caller's input.
   */
  poolFor(this: void, domainOrId: string): pg.Pool;

  /** Wraps a whole handler: takes back every connection when it ends, and answers unhandled refusals. */
  scope<Event, Context, Result>(
    this: void,
    handler: (event: Event, context: Context) => Result,
  ): (event: Event, context: Omit<Context, 'tenant'>) => Promise<Awaited<Result> | HttpResponse>;

  /** The same for a handler that streams its response. The scope lasts until the stream has ended. */
  scope<Event, Stream extends NodeJS.WritableStream, Context>(
    this: void,
    handler: (event: Event, stream: Stream, context: Context) => unknown,
  ): (event: Event, stream: Stream, context: Omit<Context, 'tenant'>) => Promise<void>;

  /** The Middy middleware that finds the request's tenant and sets `context.tenant`. */
  middleware<Event = HttpEvent>(
    this: void,
    options: MiddlewareOptions<Event>,
  ): { before: (request: { event: Event; context: LambdaContext & { tenant: Tenant } }) => Promise<unknown> };

  /** Throws if there is no current tenant. */
  current(this: void): Required<Tenant>;

  /** Runs `fn` as that tenant, in a scope of its own. It checks no access: never pass it a caller's input. */
  run<T>(this: void, domainOrId: string, fn: () => T): Promise<Awaited<T>>;

  /** Runs `fn` as each active tenant, by default 4 at a time, and carries on past failures. `pool` is its `poolFor`. */
  forEachTenant(
    this: void,
    fn: (tenant: Tenant, pool: pg.Pool) => unknown,
    options?: { concurrency?: number },
  ): Promise<EachTenantResult>;

  /** Everything that `fn` does on the pool joins one transaction. A nested call is a savepoint. */
  transaction<T>(this: void, fn: () => T, options?: TransactionOptions): Promise<Awaited<T>>;

  /** Runs `fn` on `primary`, `replica` or a shared source. */
  withSource<T>(this: void, name: string, fn: () => T): Promise<Awaited<T>>;

  /** `withSource` as a decorator for a method or a class. The name may be computed from the arguments. */
  source(this: void, name: SourceName): SourceDecorator;

  /** Runs `fn` in one of the current tenant's application schemas. */
  withSchema<T>(this: void, name: string, fn: () => T): Promise<Awaited<T>>;

  /**
   * For clients that cannot be shared. Returns a function that gives the current tenant's object, made by
   * `create` on first use. Past `max` objects (default `maxConnections`, or 10 with `'auto'`) the least recently used goes.
   */
  perTenant<T>(
    this: void,
    create: (tenant: Tenant, settings: () => Promise<ConnectionSettings>) => T,
    dispose?: (value: Awaited<T>) => unknown,
    options?: { max?: number },
  ): () => T;

  /**
   * For databases that tenantdb does not connect to. Returns a function that gives the current source's client,
   * of any driver. Its names work with `withSource` and the decorator.
   */
  perSource<Clients extends Record<string, unknown>>(
    this: void,
    clients: Clients,
  ): () => Clients[keyof Clients];

  /** A copy of an SQS `SendMessage` input or batch entry, marked with the current tenant and schema. */
  stampMessage<Message extends object>(this: void, message: Message): Message;

  /** A copy of an EventBridge `PutEvents` entry, marked with the current tenant and schema. */
  stampEvent<Entry extends object>(this: void, entry: Entry): Entry;

  /** A Lambda handler that runs `fn` for each SQS record as its tenant, and reports those that failed. */
  sqsHandler<Record extends SqsRecord = SQSRecord>(
    this: void,
    fn: (record: Record, context: LambdaContext) => unknown,
  ): (event: { Records: Record[] }, context: LambdaContext) => Promise<BatchResponse>;

  /** A Lambda handler that runs `fn` for an EventBridge event as its tenant. */
  eventHandler<Event, Result>(
    this: void,
    fn: (event: Event, context: LambdaContext) => Result,
  ): (event: Event, context: LambdaContext) => Promise<Awaited<Result>>;

  stats(this: void): TenancyStats;

  /** Closes every connection and empties every cache. They are opened and filled again on demand. */
  close(this: void): Promise<void>;
}

/** Counts run from the start of the container. */
export interface TenancyStats {
  routes: {
    /** Keys held now: ids and domains. */
    cached: number;
    hits: number;
    /** Reads of the registry. */
    reads: number;
    /** Expired routes served because the registry could not be read. */
    servedStale: number;
  };
  connections: {
    max: number;
    /** Now open, opening or closing. */
    total: number;
    idle: number;
    busy: number;
    waiting: number;
    opened: number;
    /** Closed to make room for another tenant's. */
    evicted: number;
    /** Attempts to connect that failed. */
    failed: number;
    /** Waits that ran out of time. */
    timedOut: number;
    /** Clients that a scope had to take back. */
    reclaimed: number;
  };
}
