import type { EventType } from './events.ts';

/** Changes that send no event of their own name. */
type UnannouncedType =
  | 'BackupDeleted'
  | 'TransferCancelled'
  | 'SchemaCancelled'
  | 'TenantCorrected'
  | 'QueryCancelRequested'
  | 'StatementsRequested'
  | 'ClusterDrainRequested'
  | 'RepairStarted';

export type ChangeType = EventType | UnannouncedType;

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

/** These events are also sent just to wake the worker. Where one does report a change, its sender records that. */
export const UNRECORDED_EVENT_TYPES: EventType[] = [
  'RefillRequested',
  'SweepRequested',
  'MigrationRequested',
  'CheckupRequested',
  'ActivityRequested',
  'KeyringRotationRequested',
  'RolloutStarted',
  'BackupRequested',
  'BackupFinished',
  'TransferRequested',
];
