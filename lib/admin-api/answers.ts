import { z } from 'zod';
import { tenantStatus } from '../control/tenants/list.ts';
import { BACKUP_ORIGINS, BACKUP_STATUSES } from '../model/backup.ts';
import { CHECK_STATUSES, CHECKUP_STATUSES } from '../model/checkup.ts';
import { TRANSFER_KINDS, TRANSFER_OUTCOMES } from '../model/transfer.ts';

// The shapes of the admin API's answers. They are strict, so that a test of the real answers finds any field
// left out.

const time = z.iso.datetime();
const count = z.int().min(0);
const text = z.string();
const version = text.nullable().describe('The name of a migration.');
const cursor = text.optional().describe('Present while there may be more, even after a page with no items.');
const pageOf = (item: z.ZodType) => z.strictObject({ items: z.array(item), cursor });

const check = z.strictObject({
  name: text,
  cluster: text.optional(),
  status: z.enum(CHECK_STATUSES),
  detail: text,
  cure: text.optional(),
});

const failure = z.strictObject({ message: text, since: time, attempts: count });

const transfer = z.strictObject({
  id: text,
  kind: z.enum(TRANSFER_KINDS),
  status: z.enum(['running', ...TRANSFER_OUTCOMES]),
  startedAt: time,
  backup: text.optional().describe('The backup that it loads.'),
  step: text.optional(),
  progress: z
    .strictObject({ bytes: count, totalBytes: count.optional(), lagBytes: count.optional() })
    .optional(),
  otherWorkPending: z
    .boolean()
    .optional()
    .describe('While it runs: whether the tenant would be pending without it.'),
  finishedAt: time.optional(),
  message: text.optional().describe('Why it failed or was cancelled.'),
  undoBackup: text.optional().describe('The backup of what it replaced.'),
  warning: text.optional().describe('What did not come back as it was, though it succeeded.'),
  cluster: text.optional().describe('While a move runs: the cluster that it goes to.'),
  plan: z
    .strictObject({
      method: z.enum(['replication', 'copy']),
      totalBytes: count,
      heldBytes: count.describe('What is copied while the tenant waits.'),
      pauseMs: count.describe('An estimate of how long the tenant waits.'),
      longPause: z.boolean().describe('Whether the move needs allowPause.'),
      reasons: z.array(text).describe('Why anything is held.'),
    })
    .optional()
    .describe('How a move goes.'),
  dryRun: z.boolean().optional().describe('The move only made its plan.'),
  waitingFor: text.optional().describe('Why a move is at the step waiting.'),
});

const Tenant = z.strictObject({
  id: text.describe('Opaque, and never changes.'),
  domains: z.array(text).min(1),
  name: text,
  status: tenantStatus,
  pending: z.boolean().describe('True until the worker has made PostgreSQL match.'),
  sandbox: z.boolean(),
  adopted: z.boolean(),
  cluster: text.nullable().describe('Null for an adopted database, and until there is a database.'),
  database: text.nullable(),
  schemaVersion: version,
  createdAt: time,
  metadata: z.record(text, z.unknown()).optional().describe('Your own JSON. {} if there is none.'),
  limits: z
    .strictObject({ connections: count.optional(), statementTimeoutMs: count.optional() })
    .optional()
    .describe("Those that it has in place of the fleet's."),
  expiresAt: time.optional().describe('When a sandbox is removed.'),
  purgeAt: time.optional().describe('Until when a deleted tenant can be restored.'),
  failure: failure.optional().describe('Why pending work has not finished, or why the last transfer failed.'),
  transfer: transfer
    .optional()
    .describe('The restore, recovery, clone, drill or move under way, or else the last one.'),
  checkup: z
    .strictObject({ status: z.enum(CHECKUP_STATUSES), checks: z.array(check) })
    .optional()
    .describe('Only the throwaway tenant of tenantdb doctor has this.'),
});

const Backup = z.strictObject({
  id: text,
  status: z.enum(BACKUP_STATUSES),
  origin: z.enum(BACKUP_ORIGINS),
  createdAt: time.describe('When it was asked for. Once it is ready, the moment of its snapshot.'),
  schemaVersion: version,
  finishedAt: time.optional(),
  sizeBytes: count.optional().describe('What it takes in the bucket.'),
  failure: failure.optional(),
  verification: z
    .strictObject({ status: z.enum(['passed', 'failed']), at: time, message: text.optional() })
    .optional()
    .describe('The outcome of the last drill.'),
});

const backupProblems = z.array(
  z.strictObject({ tenantId: text, domain: text.optional(), backup: text, since: time, message: text }),
);

const Schema = z.strictObject({ name: text, pending: z.boolean(), createdAt: time });

const Source = z.strictObject({
  name: text,
  strategy: z.enum(['round-robin', 'random']),
  members: z.array(z.strictObject({ host: text, port: count, database: text, user: text, tls: z.boolean() })),
});

const Cluster = z.strictObject({
  id: text,
  databases: count,
  capacity: count,
  closed: z.boolean(),
  down: z.boolean(),
  drain: z
    .strictObject({
      status: z.enum(['running', 'blocked', 'done']),
      startedAt: time,
      allowPause: z.boolean(),
      tenantsLeft: count.optional(),
      blocked: z.array(z.strictObject({ tenantId: text, domain: text, message: text })).describe('Up to 20.'),
    })
    .optional()
    .describe('Present from when it is drained until it is opened or closed again.'),
});

const Keyring = z.strictObject({ pending: z.boolean(), rotatedAt: time.optional() });

const RolloutProgress = z.strictObject({
  id: text,
  status: z.enum(['running', 'succeeded', 'failed']),
  task: z.enum(['repair', 'drift']).optional().describe('Present if it does this in place of migrating.'),
  dryRun: z.boolean(),
  release: text.optional().describe('The digest of the files.'),
  schemaVersion: text.optional(),
  total: count.optional().describe('The databases to visit, once they are counted.'),
  done: count,
  failed: count,
  error: text.optional(),
  createdAt: time,
  updatedAt: time,
});

const rolloutDatabase = z.strictObject({
  database: text,
  tenantId: text.optional().describe('Absent for a spare.'),
  domain: text.optional(),
  cluster: text.optional(),
});

const Rollout = RolloutProgress.extend({
  failures: z.array(
    rolloutDatabase.extend({
      schema: text.optional(),
      migration: text.optional(),
      checksum: text.optional().describe("The migration's, for a repair."),
      line: count.optional(),
      code: text.optional(),
      message: text,
    }),
  ),
  planned: z.array(
    rolloutDatabase.extend({
      migrations: z.array(z.strictObject({ schema: text, migration: text })),
      more: count.optional(),
    }),
  ),
  warnings: z.array(rolloutDatabase.extend({ messages: z.array(text) })),
  repairs: z.array(
    rolloutDatabase.extend({
      changes: z.array(
        z.strictObject({
          schema: text,
          migration: text,
          ran: text.optional().describe('The checksum of the version that ran here.'),
          committedSteps: count.optional().describe('Present if the file is partly run.'),
        }),
      ),
      more: count.optional(),
    }),
  ),
  acceptedForNew: z.array(text).optional().describe('Files also accepted for databases that are made later.'),
  drifted: z.array(
    rolloutDatabase.extend({
      differences: z.array(
        z.strictObject({
          change: z.enum(['missing', 'extra', 'changed']),
          kind: text,
          name: text,
          expected: text.optional(),
          actual: text.optional(),
        }),
      ),
      more: count.optional(),
      ahead: z.array(text).optional().describe('Migrations that it has and the release lacks.'),
    }),
  ),
  cursor,
});

const Change = z.strictObject({
  type: text.describe('Such as TenantSuspended.'),
  occurredAt: time,
  actor: text.describe("The caller's ARN, worker, deployment, or control: and a function's or user's name."),
  reason: text.optional(),
  tenantId: text.optional().describe('Absent for a change of the fleet.'),
  domain: text.optional().describe("The tenant's first domain at the time."),
  details: z.record(text, z.unknown()).optional(),
});

const figures = {
  sizeBytes: count,
  connections: count,
  transactionsPerSecond: z
    .number()
    .optional()
    .describe('Absent at first, and after a reset of the counters.'),
  busy: z
    .number()
    .optional()
    .describe('Seconds in statements for each second: how many ran at once, on average.'),
};
const usage = z.strictObject({ measuredAt: time, ...figures });

const TenantUsage = z.strictObject({
  tenantId: text,
  domain: text,
  name: text,
  status: tenantStatus,
  cluster: text.nullable(),
  ...usage.partial().shape,
});

const UsageOverTime = z.strictObject({
  latest: usage.optional(),
  hours: z
    .array(z.strictObject({ hour: time, ...figures }))
    .describe('Oldest first: the last size, the most connections and the average rates.'),
});

const Activity = z.strictObject({
  takenAt: time,
  queries: z.array(
    z.strictObject({
      id: text.describe('For cancelling it.'),
      tenantId: text,
      domain: text.optional(),
      cluster: text,
      pid: count,
      by: z.enum(['app', 'migration', 'other']),
      state: z.enum(['running', 'blocked', 'idle in transaction']),
      seconds: z.number(),
      transactionSeconds: z.number(),
      blockedBy: z.array(count).describe('The pid of each session that it waits for.'),
      statement: text.optional().describe('Only if it was asked for.'),
    }),
  ),
  more: count.describe('How many more there are than the 100 listed.'),
  problems: z.array(z.strictObject({ cluster: text, message: text })),
});

const Cancellation = z.strictObject({
  outcome: z
    .enum(['cancelled', 'ended', 'gone'])
    .describe('ended if the session was idle in a transaction, and so was closed.'),
});

const Status = z.strictObject({
  spares: z.strictObject({ ready: count, target: count }),
  clusters: z.array(
    Cluster.extend({ spares: count, usage: usage.extend({ maxConnections: count }).optional() }),
  ),
  tenants: z.strictObject({ provisioning: count, active: count, suspended: count, deleted: count }),
  limits: z
    .strictObject({ connections: count, statementTimeoutMs: count })
    .describe('Those of a tenant that has none of its own.'),
  retentionDays: z.number().describe('How long a deleted tenant can be restored.'),
  schemaVersion: version,
  schemaVersions: z.array(z.strictObject({ schemaVersion: version, tenants: count })),
  rollout: RolloutProgress.optional(),
  keyring: Keyring,
  transfers: z.array(
    z.strictObject({ tenantId: text, domain: text.optional(), kind: z.enum(TRANSFER_KINDS) }),
  ),
  stuck: z.array(
    z.strictObject({
      kind: z.enum(['tenant', 'spare', 'cluster', 'keyring']),
      id: text,
      domain: text.optional(),
      since: time,
      message: text,
    }),
  ),
  backups: z.strictObject({ late: backupProblems, failed: backupProblems }).describe('Up to 100 of each.'),
  forgotten: z
    .array(
      z.strictObject({
        database: text,
        cluster: text,
        foundAt: time,
        tenant: Tenant.pick({ id: true, domains: true, name: true, status: true })
          .optional()
          .describe('Absent if the database does not say whose it was.'),
      }),
    )
    .describe('Up to 1,000 databases that no tenant has, but that may hold the data of one.'),
});

const Problem = z.strictObject({
  type: text,
  title: text,
  status: count,
  code: text.describe('Stable: branch on this.'),
  detail: text.describe('The cause, for people.'),
});

/** Each is a named schema in `openapi.json`. */
export const ANSWERS = {
  Tenant,
  TenantPage: pageOf(Tenant),
  Schema,
  SchemaPage: pageOf(Schema),
  Backup,
  BackupPage: pageOf(Backup),
  Source,
  SourcePage: pageOf(Source),
  Cluster,
  Keyring,
  RolloutProgress,
  Rollout,
  RolloutPage: pageOf(RolloutProgress),
  Change,
  ChangePage: pageOf(Change),
  TenantUsage,
  UsagePage: pageOf(TenantUsage),
  UsageOverTime,
  Activity,
  Cancellation,
  Status,
  Problem,
};
