import { accessSync, constants, lstatSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { Option } from 'commander';
import type { BackupDetails } from '../../control/backups/get.ts';
import type { TenantDetails } from '../../control/tenants/get.ts';
import { bytes } from '../../model/describe.ts';
import { codeOf } from '../../model/errors.ts';
import { tenantPath } from '../api/paths.ts';
import { findBucketEnv } from '../api/target.ts';
import { followBackup } from '../backups/follow.ts';
import {
  type HereFlags,
  hereOption,
  LONG_WAIT_SECONDS,
  type LongWork,
  longWork,
} from '../backups/long-work.ts';
import type { Define } from '../define.ts';
import { CliError, usageError } from '../errors.ts';
import { domainOf } from '../tenant-view.ts';
import { withProgress } from '../terminal/progress.ts';
import { moment } from '../terminal/text.ts';

interface ExportFlags extends HereFlags {
  output: string;
  backup?: string;
}

export function exportCommand(define: Define): void {
  define<ExportFlags>({
    usage: 'export <tenant>',
    recorded: true,
    summary: "write a tenant's data to a file of plain SQL",
    details:
      "psql loads it into an empty database, with none of tenantdb's roles. The tenant may be suspended or deleted. " +
      'It takes a backup, and reads that with your own credentials from TENANTDB_BUCKET, or from the local stack.',
    options: [
      new Option('--output <file>', 'the file to write, which only you can read').makeOptionMandatory(),
      new Option('--backup <id>', 'export this backup, and take no new one'),
      hereOption(),
    ],
    confirms: true,
    waitsSeconds: LONG_WAIT_SECONDS,
    examples: [
      'tenantdb tenants export acme.com --output acme.sql',
      'psql --dbname DATABASE --file acme.sql',
    ],
    run: longWork({ migrates: false }, exportTenant),
  });
}

async function exportTenant(session: LongWork<ExportFlags>, domainOrId: string): Promise<void> {
  const { api, terminal, flags, external } = session;
  if (!flags.wait) throw usageError('An export must wait for its backup, so it cannot go with --no-wait.');
  const env = findBucketEnv(flags, terminal.process.env);
  const file = resolve(flags.output);
  const replaces = checkOutput(flags.output);
  const tenant = await api.get<TenantDetails>(tenantPath(domainOrId));
  const domain = domainOf(tenant);
  if (replaces) await session.confirm(`replace the file ${file} with an export of ${domain}`, 'this machine');

  const id =
    flags.backup ??
    (await api.send<BackupDetails>('POST', tenantPath(tenant.id, 'backups'), { external })).id;
  session.begin(tenant.id);
  const { createdAt, schemaVersion } = await followBackup(session, tenant, id);
  const { writeExport } = await import('../backups/write-export.ts');
  const sizeBytes = await withProgress(terminal, `Writing ${flags.output}`, (report) =>
    writeExport(env, { tenantId: tenant.id, backupId: id, file }, report),
  );
  terminal.result({ tenantId: tenant.id, domain, backup: id, schemaVersion, file, sizeBytes }, () => [
    `Exported ${domain} as of ${moment(createdAt)} to ${flags.output} (${bytes(sizeBytes)}), from backup ${id}.`,
  ]);
}

/** Whether the file exists. It throws now, rather than after the backup, if the file cannot be written. */
function checkOutput(output: string): boolean {
  if (!output || output === '-') throw usageError('--output must name a file.');
  let found;
  try {
    accessSync(dirname(output), constants.W_OK);
    found = lstatSync(output, { throwIfNoEntry: false });
  } catch (error) {
    throw new CliError(
      'file_invalid',
      `Cannot write in the folder ${resolve(dirname(output))} (${codeOf(error)}).`,
    );
  }
  if (!found || found.isFile()) return found !== undefined;
  throw new CliError('file_invalid', `${output} is a folder, a link or a device. Name a plain file.`);
}
