import type { BackupDetails } from '../../control/backups/get.ts';
import type { TenantDetails } from '../../control/tenants/get.ts';
import { bytes } from '../../model/describe.ts';
import { tenantPath } from '../api/paths.ts';
import { followBackup, followReplacement } from '../backups/follow.ts';
import {
  type HereFlags,
  hereOption,
  hereOptions,
  LONG_WAIT_SECONDS,
  type LongWork,
  longWork,
} from '../backups/long-work.ts';
import type { Define, Session } from '../define.ts';
import { CliError } from '../errors.ts';
import { domainOf, requestedLine, titleOf } from '../tenant-view.ts';
import type { Block } from '../terminal/terminal.ts';
import { moment, type Style, styled } from '../terminal/text.ts';
import { followTransfer } from '../transfers.ts';

const EXAMPLE_ID = 'b_20260102030405678k3mq';
const STYLES: Record<BackupDetails['status'], Style> = { running: 'yellow', ready: 'green', failed: 'red' };

export function backupCommands(define: Define): void {
  define<HereFlags>({
    usage: 'create <tenant>',
    recorded: true,
    summary: 'back up a tenant now',
    details: 'It is one consistent snapshot, and the tenant is served meanwhile.',
    options: [hereOption()],
    waitsSeconds: LONG_WAIT_SECONDS,
    examples: ['tenantdb backups create acme.com'],
    run: longWork({ migrates: false }, create),
  });

  define({
    usage: 'list <tenant>',
    summary: "list a tenant's backups, the newest first",
    examples: ['tenantdb backups list acme.com'],
    async run({ api, terminal }, tenant: string) {
      const items = await api.list<BackupDetails>(tenantPath(tenant, 'backups'));
      terminal.result({ items }, () =>
        items.length > 0
          ? backupList(items)
          : [`No backups yet. Take one: tenantdb backups create ${tenant}`],
      );
    },
  });

  define<HereFlags>({
    usage: 'restore <tenant> <backup>',
    recorded: true,
    summary: "replace a tenant's data with one of its backups",
    details:
      'The backup is loaded into a new database, verified and migrated before the tenant is switched to it. What it ' +
      'replaces is kept as another backup, so it can be undone.',
    options: hereOptions(),
    confirms: true,
    waitsSeconds: LONG_WAIT_SECONDS,
    examples: [`tenantdb backups restore acme.com ${EXAMPLE_ID}`],
    run: longWork({ migrates: true }, restore),
  });

  define<HereFlags>({
    usage: 'verify <tenant> [backup]',
    recorded: true,
    summary: 'prove that a backup can be restored',
    details:
      'It is restored into a scratch database, which is then dropped. By default it is the newest that is ready.',
    options: hereOptions(),
    waitsSeconds: LONG_WAIT_SECONDS,
    examples: ['tenantdb backups verify acme.com', `tenantdb backups verify acme.com ${EXAMPLE_ID}`],
    run: longWork({ migrates: true }, verify),
  });

  define({
    usage: 'delete <tenant> <backup>',
    recorded: true,
    summary: 'delete a backup, or stop one that is running',
    confirms: true,
    examples: [`tenantdb backups delete acme.com ${EXAMPLE_ID}`],
    async run(session, domainOrId: string, id: string) {
      const { tenant, backup, path } = await find(session, domainOrId, id);
      const undo = backup.origin === 'undo' ? ', which holds what a restore replaced' : '';
      await session.confirm(
        `delete for good the backup of ${titleOf(tenant)} from ${moment(backup.createdAt)}${undo}`,
      );
      await session.api.send('DELETE', path);
      session.terminal.result({ id }, () => [`Deleted backup ${id}.`]);
    },
  });
}

async function create(session: LongWork<HereFlags>, domainOrId: string): Promise<void> {
  const { api, terminal, flags, external } = session;
  const tenant = await api.get<TenantDetails>(tenantPath(domainOrId));
  const begun = await api.send<BackupDetails>('POST', tenantPath(tenant.id, 'backups'), { external });
  session.begin(tenant.id);
  const backup = flags.wait ? await followBackup(session, tenant, begun.id) : begun;
  terminal.result(backup, () => [
    backup.status === 'ready'
      ? `Backed up ${domainOf(tenant)} as ${backup.id} (${bytes(backup.sizeBytes ?? 0)}).`
      : `Requested backup ${backup.id}. Follow it with: tenantdb backups list ${domainOf(tenant)}`,
  ]);
}

async function restore(session: LongWork<HereFlags>, domainOrId: string, id: string): Promise<void> {
  const { api, external } = session;
  const { tenant, backup, path } = await find(session, domainOrId, id);
  const taken = moment(backup.createdAt);
  await session.confirm(
    `replace all the data of ${titleOf(tenant)} with its backup from ${taken}, and keep what it replaces as another backup`,
  );
  const requested = await api.send<TenantDetails>('POST', `${path}/restore`, { external });
  session.begin(tenant.id);
  await followReplacement(session, requested, `Restored ${domainOf(tenant)} to ${taken}.`);
}

async function verify(session: LongWork<HereFlags>, domainOrId: string, given?: string): Promise<void> {
  const { api, terminal, flags, external } = session;
  const { backup, path } = await find(session, domainOrId, given ?? (await newestReady(session, domainOrId)));
  const requested = await api.send<TenantDetails>('POST', `${path}/verify`, { external });
  session.begin(requested.id);
  const tenant = await followTransfer(session, requested);
  terminal.result(tenant, () => [
    flags.wait
      ? `Backup ${backup.id} can be restored: it was loaded, verified and migrated in a scratch database.`
      : requestedLine(tenant),
  ]);
}

/** The path has the tenant's id, so that it is the one the user agreed to, whatever becomes of the domain. */
async function find({ api }: Session, domainOrId: string, id: string) {
  const tenant = await api.get<TenantDetails>(tenantPath(domainOrId));
  const path = tenantPath(tenant.id, 'backups', id);
  return { tenant, path, backup: await api.get<BackupDetails>(path) };
}

async function newestReady({ api }: Session, tenant: string): Promise<string> {
  const newest = (await api.list<BackupDetails>(tenantPath(tenant, 'backups'))).find(
    ({ status }) => status === 'ready',
  );
  if (newest) return newest.id;
  throw new CliError('not_found', `${tenant} has no backup that is ready.`, {
    advice: [`Take one: tenantdb backups create ${tenant}`],
  });
}

function backupList(backups: BackupDetails[]): Block[] {
  const rows = backups.map(({ id, createdAt, status, origin, sizeBytes, schemaVersion, verification }) => [
    id,
    moment(createdAt),
    styled(STYLES[status], status),
    origin,
    sizeBytes === undefined ? '-' : bytes(sizeBytes),
    schemaVersion ?? '-',
    verification
      ? styled(
          verification.status === 'passed' ? 'green' : 'red',
          `${verification.status} ${moment(verification.at)}`,
        )
      : '-',
  ]);
  const causes = backups.flatMap(({ id, failure, verification }) => {
    const message = failure?.message ?? verification?.message;
    return message ? styled('red', `${id}: ${message}`) : [];
  });
  return [
    { head: ['BACKUP', 'TAKEN', 'STATUS', 'ORIGIN', 'SIZE', 'SCHEMA VERSION', 'VERIFIED'], rows },
    ...(causes.length > 0 ? ['', ...causes] : []),
  ];
}
