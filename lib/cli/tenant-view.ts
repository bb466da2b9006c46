import type { BackupDetails } from '../control/backups/get.ts';
import type { TenantDetails, TransferDetails } from '../control/tenants/get.ts';
import { isPending, limitsText, stepOf, TRANSFER_NAMES } from '../model/describe.ts';
import type { Table } from './terminal/table.ts';
import type { Block } from './terminal/terminal.ts';
import { moment, type Style, styled, type Text } from './terminal/text.ts';

const STYLES: Record<TenantDetails['status'], Style> = {
  provisioning: 'yellow',
  active: 'green',
  suspended: 'yellow',
  deleted: 'dim',
};

export const domainOf = ({ domains, id }: TenantDetails) => domains[0] ?? id;

/** The domain, and the name if it says more. */
export const titleOf = (tenant: TenantDetails) =>
  tenant.name === domainOf(tenant) ? tenant.name : `${domainOf(tenant)} (${tenant.name})`;

function statusOf({ status, pending, failure, transfer }: TenantDetails): Text {
  if (failure && (pending || !transfer)) return styled('red', `${status}, failing`);
  if (transfer && failure) return styled('red', `${status}, ${TRANSFER_NAMES[transfer.kind]} failed`);
  if (transfer?.status === 'running')
    return styled(STYLES[status], `${status}, ${TRANSFER_NAMES[transfer.kind]} running`);
  return styled(STYLES[status], pending && status !== 'provisioning' ? `${status}, pending` : status);
}

const clusterOf = ({ adopted, cluster }: TenantDetails) => (adopted ? '(adopted)' : (cluster ?? '-'));

export const tenantTable = (tenants: TenantDetails[]): Table => ({
  head: ['DOMAIN', 'NAME', 'STATUS', 'CLUSTER', 'SCHEMA VERSION'],
  rows: tenants.map((tenant) => [
    `${domainOf(tenant)}${tenant.domains.length > 1 ? ` +${tenant.domains.length - 1}` : ''}`,
    `${tenant.name}${tenant.sandbox ? ' (sandbox)' : ''}`,
    statusOf(tenant),
    clusterOf(tenant),
    tenant.schemaVersion ?? '-',
  ]),
});

function transferFields(transfer: TransferDetails): Record<string, Text | undefined> {
  const {
    kind,
    status,
    backup,
    cluster,
    dryRun,
    startedAt,
    finishedAt = startedAt,
    message,
    undoBackup,
    warning,
  } = transfer;
  const name = dryRun ? 'dry run' : TRANSFER_NAMES[kind];
  const from = (backup ? `, from backup ${backup}` : '') + (cluster ? `, to cluster ${cluster}` : '');
  if (status === 'running')
    return {
      'Under way': styled('yellow', `${name} since ${moment(startedAt)}${from}: ${stepOf(transfer)}`),
    };
  const ending = `${status} ${moment(finishedAt)}${from}`;
  return {
    [`Last ${name}`]: status === 'failed' ? styled('red', `${ending}: ${message}`) : ending,
    Warning: warning && styled('yellow', warning),
    'To undo it': undoBackup && `restore backup ${undoBackup}`,
  };
}

/** Of backups that are listed newest first. */
function backupFields(backups: BackupDetails[]): Record<string, Text | undefined> {
  const [newest] = backups;
  const ready = backups.find(({ status }) => status === 'ready');
  const line = ({ id, createdAt }: BackupDetails) => `${moment(createdAt)}, ${id}`;
  return {
    'Last backup': ready ? line(ready) : newest ? undefined : 'none',
    'Backup running': newest?.status === 'running' ? styled('yellow', line(newest)) : undefined,
    'Backup failed':
      newest?.status === 'failed' ? styled('red', `${line(newest)}: ${newest.failure?.message}`) : undefined,
  };
}

export function tenantCard(tenant: TenantDetails, backups?: BackupDetails[]): Block[] {
  const { id, name, domains, database, schemaVersion, sandbox, createdAt, expiresAt, purgeAt, transfer } =
    tenant;
  // With nothing pending, the failure is that of the last transfer, which has its own line.
  const failure = tenant.pending || !transfer ? tenant.failure : undefined;
  const fields: Record<string, Text | false | null | undefined> = {
    Name: name,
    Domains: domains.join(', '),
    Status: statusOf(tenant),
    Id: id,
    Cluster: clusterOf(tenant),
    Database: database,
    'Schema version': schemaVersion,
    Created: moment(createdAt),
    Metadata: Object.keys(tenant.metadata ?? {}).length > 0 && JSON.stringify(tenant.metadata),
    Limits: tenant.limits && limitsText(tenant.limits),
    Sandbox: sandbox && (expiresAt ? `until ${moment(expiresAt)}` : 'until it is deleted'),
    'Restorable until': purgeAt && moment(purgeAt),
    ...(backups && backupFields(backups)),
    ...(transfer && transferFields(transfer)),
    'Failing since': failure && `${moment(failure.since)}, at attempt ${failure.attempts}`,
    Failure: failure && styled('red', failure.message),
  };
  const rows = Object.entries(fields).flatMap(([label, value]) =>
    value ? [[styled('dim', label), value]] : [],
  );
  return [{ rows }];
}

export const requestedLine = (tenant: TenantDetails) =>
  `Requested. Follow it with: tenantdb tenants show ${domainOf(tenant)}`;

/** `done` once the worker has finished, and otherwise how to follow it. */
export const outcome = (tenant: TenantDetails, done: string): string =>
  isPending(tenant) ? requestedLine(tenant) : done;
