// The worker makes PostgreSQL match the registry. It is the only function that administers databases.

import type { Context, SQSBatchResponse, SQSEvent } from 'aws-lambda';
import { powertools } from '../control/handlers/powertools.ts';
import type { Env } from '../model/env.ts';
import { messageOf, quote } from '../model/errors.ts';
import type { LongWorkEventType, WorkerEventType } from '../model/events.ts';
import { isTenantId } from '../model/ids.ts';
import type { Login } from '../model/pg-client.ts';
import type { Settings } from '../model/settings.ts';
import type { Telemetry } from '../model/telemetry.ts';
import { releaseReader } from '../postgres/release.ts';
import { Bucket } from '../registry/bucket.ts';
import { Keyring } from '../registry/keyring.ts';
import { keys } from '../registry/layout.ts';
import { Table } from '../registry/table.ts';
import { auditIfLapsed } from './audit/index.ts';
import { runBackup } from './backups/run.ts';
import { runCheckup } from './checkup/run.ts';
import { readAdminLogin } from './clusters.ts';
import type { WorkerContext } from './context.ts';
import { openHeldClusters } from './held-clusters.ts';
import { continueDrains } from './moves/drain.ts';
import { beginRollout } from './rollouts/begin.ts';
import { migrateNext } from './rollouts/migrate-next.ts';
import { continueKeyRotation } from './rotate-keyring.ts';
import { refill } from './spares/refill.ts';
import { probeClusters, sweep } from './sweep.ts';
import { updateMark } from './tenants/mark.ts';
import { reconcile } from './tenants/reconcile.ts';
import { runTransfer } from './transfers/run.ts';
import { answerInquiry } from './usage/activity.ts';

type Detail = Record<string, unknown>;
type Handler = (context: WorkerContext, detail: Detail) => Promise<unknown>;

function tenantOf({ tenantId }: Detail): string {
  if (isTenantId(tenantId)) return tenantId;
  throw new Error(`The event names no tenant: ${quote(tenantId)} is not an id.`);
}

const onTenant: Handler = (context, detail) => reconcile(context, tenantOf(detail));
const onClaim: Handler = (context, detail) =>
  updateMark(context, tenantOf(detail)).then(() => onTenant(context, detail));

/** An event says only where to look. What to do is read from the registry. */
const HANDLERS: Record<WorkerEventType | LongWorkEventType, Handler> = {
  TenantRegistered: (context, detail) => onClaim(context, detail).then(() => refill(context)),
  TenantAdopted: onTenant,
  TenantUpdated: onClaim,
  TenantSuspended: onTenant,
  TenantResumed: onTenant,
  TenantDeleted: onTenant,
  TenantRestored: onTenant,
  TenantPurgeRequested: onTenant,
  TenantRotationRequested: onTenant,
  TenantResetRequested: onTenant,
  DomainAdded: onClaim,
  DomainRemoved: onClaim,
  SchemaRequested: onTenant,
  KeyringRotationRequested: continueKeyRotation,
  RolloutStarted: beginRollout,
  MigrationRequested: migrateNext,
  async CheckupRequested(context, detail) {
    await onTenant(context, detail);
    await runCheckup(context, String(detail.tenantId));
    await refill(context);
  },
  RefillRequested: async (context, { stackCompletedAt }) => {
    if (typeof stackCompletedAt === 'string') await openHeldClusters(context, stackCompletedAt);
    await probeClusters(context);
    await auditIfLapsed(context);
    await continueDrains(context);
    await refill(context);
  },
  ActivityRequested: (context, { inquiryId }) => answerInquiry(context, String(inquiryId)),
  SweepRequested: sweep,
  BackupRequested: (context, detail) =>
    runBackup(context, { tenantId: tenantOf(detail), id: String(detail.backupId) }),
  TransferRequested: (context, detail) =>
    runTransfer(context, tenantOf(detail)).then(() => continueDrains(context)),
};

/** These audit by themselves, or must not wait for it. */
const WITHOUT_AUDIT = ['SweepRequested', 'RefillRequested', 'TenantSuspended', 'ActivityRequested'];

/** Gives the function that handles one event. */
export function createWorker(env: Env, { log, meter }: Telemetry, { external = false } = {}) {
  const table = new Table(env);
  const keyring = new Keyring(env);
  const bucket = new Bucket(env);
  const readRelease = releaseReader(env);

  return async function handle(type: string, detail: Detail, deadline: number): Promise<void> {
    if (!Object.hasOwn(HANDLERS, type)) throw new Error(`The worker has nothing to do for ${quote(type)}.`);
    const settings = await table.get<Settings>(keys.settings());
    // Sweeps begin just before the first deployment stores the settings. A later sweep finds any work skipped here.
    if (!settings) return;

    // Cached for one message only, because RDS rotates the secret.
    const logins = new Map<string, Promise<Login>>();
    const context: WorkerContext = {
      env,
      table,
      keyring,
      bucket,
      external,
      settings,
      readRelease,
      adminLogin(cluster, options) {
        // Not by id, because a deployment can give a cluster another address or secret during a message.
        const key = JSON.stringify(cluster);
        const login = (!options?.reread && logins.get(key)) || readAdminLogin(keyring.client, cluster);
        logins.set(key, login);
        return login;
      },
      outages: new Map(),
      log,
      meter,
      deadline,
    };
    if (!WITHOUT_AUDIT.includes(type)) await auditIfLapsed(context);
    await HANDLERS[type as keyof typeof HANDLERS](context, detail);
  };
}

/** An event as EventBridge puts it on the queue. */
interface Envelope {
  'detail-type': string;
  detail?: Record<string, unknown>;
}

/** Long work is split into messages of about this length, so that it leaves the queue room for other work. */
const MESSAGE_MS = 3 * 60_000;

/** The Lambda handler: takes events from the queue, and hands back those that failed. */
export function createWorkerHandler(env: Env, telemetry = powertools(env)) {
  const handle = createWorker(env, telemetry);

  return async ({ Records }: SQSEvent, context: Context): Promise<SQSBatchResponse> => {
    const batchItemFailures = [];
    for (const { messageId, body } of Records) {
      let envelope: Envelope | undefined;
      try {
        envelope = JSON.parse(body) as Envelope;
        // Half of the function's time is kept for finishing the step that is under way at the deadline.
        const deadline = Date.now() + Math.min(MESSAGE_MS, context.getRemainingTimeInMillis() / 2);
        await handle(envelope['detail-type'], envelope.detail ?? {}, deadline);
      } catch (error) {
        const fields = { tenantId: envelope?.detail?.tenantId, type: envelope?.['detail-type'], messageId };
        telemetry.log.error('Message failed', { ...fields, error: messageOf(error) });
        telemetry.meter('WorkErrors', 1);
        batchItemFailures.push({ itemIdentifier: messageId });
      }
    }
    return { batchItemFailures };
  };
}
