import { EVENT_TYPES, type EventType } from './events.ts';

/** One entry of the history. */
export interface Change {
  type: ChangeType;
  occurredAt: string;
  /** The ARN of the admin API's caller, `worker`, `deployment`, or `control:` and a function's or user's name. */
  actor: string;
  reason?: string;
  /** Absent for a change of the fleet. */
  tenantId?: string;
  /** The tenant's first domain at the time. */
  domain?: string;
  /** What changed, such as `{ cluster }`. */
  details?: Record<string, unknown>;
}

export type Author = Pick<Change, 'actor' | 'reason'>;

export const DEFAULT_HISTORY_DAYS = 365;

/** These only wake the worker, or come with every scheduled backup. */
const NEVER_RECORDED = [
  'RefillRequested',
  'SweepRequested',
  'MigrationRequested',
  'CheckupRequested',
  'ActivityRequested',
  'BackupFinished',
] as const;

/** The others here are also sent again, to wake the worker. So whoever first asks for that work records it. */
export const UNRECORDED_EVENT_TYPES: EventType[] = [
  ...NEVER_RECORDED,
  'KeyringRotationRequested',
  'RolloutStarted',
  'BackupRequested',
  'TransferRequested',
];

export const CHANGE_TYPES = [
  ...EVENT_TYPES.filter((type) => !(NEVER_RECORDED as readonly string[]).includes(type)),
  // Changes that send no event of their own name.
  'BackupDeleted',
  'TransferCancelled',
  'SchemaCancelled',
  'TenantCorrected',
  'QueryCancelRequested',
  'StatementsRequested',
  'ClusterDrainRequested',
  'RepairStarted',
] as const;

export type ChangeType = (typeof CHANGE_TYPES)[number];
