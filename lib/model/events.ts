import { randomId } from './ids.ts';
import type { TenantRecord } from './tenant.ts';

export const EVENT_SOURCE = 'tenantdb';

/** The events that the worker acts on. The bus sends these to its queue. */
export const WORKER_EVENT_TYPES = [
  'TenantRegistered',
  'TenantAdopted',
  'TenantUpdated',
  'TenantSuspended',
  'TenantResumed',
  'TenantDeleted',
  'TenantRestored',
  'TenantPurgeRequested',
  'TenantRotationRequested',
  'TenantResetRequested',
  'DomainAdded',
  'DomainRemoved',
  'SchemaRequested',
  'KeyringRotationRequested',
  'RolloutStarted',
  'MigrationRequested',
  'CheckupRequested',
  'ActivityRequested',
  'RefillRequested',
  'SweepRequested',
] as const;

export type WorkerEventType = (typeof WORKER_EVENT_TYPES)[number];

/** The worker gets these through a second queue, so that they never hold up a suspension or a sign-up. */
export const LONG_WORK_EVENT_TYPES = ['BackupRequested', 'TransferRequested'] as const;

export type LongWorkEventType = (typeof LONG_WORK_EVENT_TYPES)[number];

export const EVENT_TYPES = [
  ...WORKER_EVENT_TYPES,
  ...LONG_WORK_EVENT_TYPES,
  'TenantActivated',
  'TenantPurged',
  'TenantRotated',
  'TenantReset',
  'SchemaCreated',
  'BackupFinished',
  'TransferFinished',
  'SourceChanged',
  'SourceRemoved',
  'ClusterClosed',
  'ClusterOpened',
  'KeyringRotated',
  'RolloutSucceeded',
  'RolloutFailed',
] as const;

export type EventType = (typeof EVENT_TYPES)[number];

export interface DomainEvent {
  type: EventType;
  /** `id` is the same on every delivery; `version` is that of the detail's format. Never holds a secret. */
  detail: { id: string; version: 1; occurredAt: string; [field: string]: unknown };
}

export function newEvent(type: EventType, fields: Record<string, unknown> = {}): DomainEvent {
  return { type, detail: { ...fields, id: randomId('e'), version: 1, occurredAt: new Date().toISOString() } };
}

/** A throwaway tenant's changes all go out as the worker's own event, so that no one's rule onboards or bills it. */
export const tenantEvent = (
  type: EventType,
  { id, domains, checkup }: Pick<TenantRecord, 'id' | 'domains' | 'checkup'>,
  fields?: Record<string, unknown>,
) =>
  checkup
    ? newEvent('CheckupRequested', { tenantId: id })
    : newEvent(type, { tenantId: id, domains, ...fields });
