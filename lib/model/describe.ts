// The words that the command line and the console share. It runs in a browser too.

import type { Cancellation } from './activity.ts';
import type { Change, ChangeType } from './history.ts';
import type { TenantLimits } from './settings.ts';
import type { Transfer, TransferKind } from './transfer.ts';

export const count = (n: number, noun: string) => `${n} ${noun}${n === 1 ? '' : 's'}`;

/** `512 B`, `1.5 MB`, `20 GB`. */
export function bytes(size: number): string {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, size)) / 10));
  const amount = size / 1024 ** power;
  return `${amount.toFixed(power > 0 && amount < 10 ? 1 : 0)} ${['B', 'kB', 'MB', 'GB', 'TB'][power]}`;
}

/** `250 ms`, `1.5 s`, `4 min`, `2 h`. */
export function duration(ms: number): string {
  const [size, unit] =
    ms < 1000 ? [1, 'ms'] : ms < 120_000 ? [1000, 's'] : ms < 7_200_000 ? [60_000, 'min'] : [3_600_000, 'h'];
  return `${Number((ms / size).toFixed(ms / size < 10 ? 1 : 0))} ${unit}`;
}

/** A rate, with fewer decimals as it grows. */
export const rate = (value: number | undefined) =>
  value === undefined ? '–' : value.toFixed(value === 0 ? 0 : value < 10 ? 2 : value < 100 ? 1 : 0);

export const TRANSFER_NAMES: Record<TransferKind, string> = {
  restore: 'restore',
  recover: 'recovery',
  clone: 'cloning',
  verify: 'drill',
  move: 'move',
};

export const transferName = ({ kind, dryRun }: { kind?: string; dryRun?: unknown }) =>
  dryRun ? 'dry run of a move' : (TRANSFER_NAMES[kind as TransferKind] ?? 'transfer');

/** Whether the worker has a request left. A transfer is not one: a suspension, say, does not wait for it. */
export const isPending = ({
  pending,
  transfer,
}: {
  pending: boolean;
  transfer?: { status: string; otherWorkPending?: boolean };
}) => (transfer?.status === 'running' ? transfer.otherWorkPending === true : pending);

export function stepOf({
  step = '',
  progress,
  waitingFor,
}: Partial<Pick<Transfer, 'step' | 'progress' | 'waitingFor'>>): string {
  const { bytes: done, totalBytes, lagBytes } = progress ?? {};
  return [
    waitingFor ? `waiting (${waitingFor})` : step.replaceAll('-', ' '),
    done !== undefined && `${bytes(done)}${totalBytes ? ` of ${bytes(totalBytes)}` : ''}`,
    lagBytes !== undefined && `${bytes(lagBytes)} behind`,
  ]
    .filter(Boolean)
    .join(', ');
}

export function limitsText({ connections, statementTimeoutMs: ms }: TenantLimits): string {
  const own = [
    connections !== undefined && count(connections, 'connection'),
    ms !== undefined &&
      (ms === 0
        ? 'no limit on statements'
        : `${ms % 1000 === 0 ? `${ms / 1000} s` : `${ms} ms`} for a statement`),
  ];
  return own.filter(Boolean).join(', ') || "the fleet's";
}

export const CANCELLATION_TEXTS: Record<Cancellation['outcome'], string> = {
  cancelled: 'Cancelled the query.',
  ended: 'Closed its session, which was idle in a transaction.',
  gone: "Nothing was cancelled. That query has finished, or is not one of the app's in this tenant.",
};

type Details = Record<string, string | undefined>;

export const capital = (text: string) => text.charAt(0).toUpperCase() + text.slice(1);

function updateText(details: Details): string {
  const {
    changed = [],
    name,
    previousName,
    limits,
  } = details as { changed?: string[]; name?: string; previousName?: string; limits?: TenantLimits | null };
  const texts: Details = {
    name: `renamed from ${previousName} to ${name}`,
    metadata: 'metadata changed',
    limits: `limits set to ${limitsText(limits ?? {})}`,
  };
  return capital(changed.map((field) => texts[field]).join('; ')) || 'Updated';
}

/** A purge takes the details away, so each of these reads well without them. */
const CHANGE_TEXTS: Partial<
  Record<ChangeType, string | ((details: Details) => (string | undefined)[] | string)>
> = {
  TenantRegistered: ({ clonedFrom }) => ['Registered', clonedFrom && `as a clone of ${clonedFrom}`],
  TenantUpdated: updateText,
  TenantRestored: 'Brought back',
  TenantRotationRequested: 'New password requested',
  TenantRotated: 'Password changed',
  TenantCorrected: 'Corrected, since the registry was older than the database',
  DomainAdded: ({ domain }) => ['Domain', domain, 'added'],
  DomainRemoved: ({ domain }) => ['Domain', domain, 'removed'],
  SchemaRequested: ({ schema }) => ['Schema', schema, 'requested'],
  SchemaCreated: ({ schema }) => ['Schema', schema, 'created'],
  SchemaCancelled: ({ schema }) => ['Schema', schema, 'cancelled'],
  BackupRequested: ({ backupId }) => ['Backup requested', backupId && `(${backupId})`],
  BackupDeleted: ({ backupId, expired }) => [
    'Backup',
    expired ? 'expired' : 'deleted',
    backupId && `(${backupId})`,
  ],
  TransferRequested: (details) => [
    capital(transferName(details)),
    details.cluster && `to ${details.cluster}`,
    details.cloneId && `to ${details.cloneId}`,
    'requested',
    details.backupId && `(from ${details.backupId})`,
  ],
  TransferCancelled: (details) => [capital(transferName(details)), 'asked to stop'],
  TransferFinished: (details) => [capital(transferName(details)), details.status ?? 'finished'],
  QueryCancelRequested: 'Cancellation of a query requested',
  StatementsRequested: 'Text of running statements requested',
  SourceChanged: ({ source }) => ['Source', source, 'stored'],
  SourceRemoved: ({ source }) => ['Source', source, 'removed'],
  ClusterClosed: ({ cluster }) => ['Cluster', cluster, 'closed'],
  ClusterOpened: ({ cluster }) => ['Cluster', cluster, 'opened'],
  ClusterDrainRequested: ({ cluster }) => ['Drain of cluster', cluster, 'requested'],
  RolloutSucceeded: ({ schemaVersion }) => ['Rollout', schemaVersion && `of ${schemaVersion}`, 'succeeded'],
  RolloutFailed: ({ schemaVersion }) => ['Rollout', schemaVersion && `of ${schemaVersion}`, 'failed'],
};

/** Any other type is spelt out: `TenantSuspended` is "Suspended", and `KeyringRotated` is "Keyring rotated". */
export function changeText({ type, details = {} }: Pick<Change, 'type' | 'details'>): string {
  const text =
    CHANGE_TEXTS[type] ??
    capital(
      type
        .replace(/^Tenant/, '')
        .replace(/\B[A-Z]/g, ' $&')
        .toLowerCase(),
    );
  return typeof text === 'string' ? text : [text(details as Details)].flat().filter(Boolean).join(' ');
}

/** An ARN without its account: `user/ana`, or a role and its session, `Admin/ana`. */
export const actorText = (actor: string) => actor.replace(/^arn:[\w-]+:(iam|sts)::\d+:(assumed-role\/)?/, '');
