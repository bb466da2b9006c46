export type TenantStatus = 'provisioning' | 'active' | 'suspended' | 'deleted';

/** What business code may know about a tenant. Never a secret. */
export interface Tenant {
  /** Opaque, and never changes. */
  readonly id: string;
  readonly domains: readonly string[];
  readonly name: string;
  /** Whether this is a training or demonstration tenant, which can be reset. */
  readonly sandbox: boolean;
  /** The operator's own JSON, up to 4 KB. tenantdb always gives it, as `{}` if there is none. */
  readonly metadata?: Metadata;
}

export type Metadata = Readonly<Record<string, unknown>>;

export interface Address {
  host: string;
  port: number;
}

export const isSameAddress = (a: Address, b: Address) => a.host === b.host && a.port === b.port;

export interface Server extends Address {
  /** Encrypt, and verify the certificate and its host name. There is no unverified mode. */
  tls: boolean;
  /** A private authority's certificate, in PEM. Without it Node's own authorities are trusted. */
  ca?: string;
}

/** A database and the login that routers use there. */
export interface Database extends Server {
  name: string;
  user: string;
  sealedPassword: string;
  /** Stored before PostgreSQL is given it, so that one of the two works at every moment of a rotation. */
  nextSealedPassword?: string;
  readers?: Address[];
}

/** What a container caches for a tenant. */
export interface Route extends Omit<Tenant, 'metadata'> {
  /** As JSON, because DynamoDB's own maps refuse some numbers and depths that JSON allows. */
  metadata?: string;
  status: TenantStatus;
  /** Goes up by one with every change of the tenant. */
  revision: number;
  /** Present whenever the tenant is active. */
  database?: Database;
}

/** A source shared by all tenants, kept in the registry. */
export interface SharedSource {
  name: string;
  revision: number;
  strategy: 'round-robin' | 'random';
  members: Database[];
}

/** A connection idle for longer may have died unnoticed, in a frozen container above all, so a router pings it first. */
export const TRUSTED_IDLE_MS = 500;

/** A notification here asks routers to close their connections to that database as soon as each is released. */
export const FENCE_CHANNEL = 'tenantdb_fence';

export const MAX_ROUTE_TTL_MS = 5 * 60_000;

/** How much longer an expired route is served while the registry cannot be read. */
export const ROUTE_GRACE_MS = 5 * 60_000;

/** How long a released domain is kept from other tenants: past every cached copy, with room for clock error. */
export const DOMAIN_HOLD_MS = MAX_ROUTE_TTL_MS + ROUTE_GRACE_MS + 5 * 60_000;
