import { randomUUID } from 'node:crypto';
import { InvalidArgumentError, Option } from 'commander';
import type { BackupDetails } from '../../control/backups/get.ts';
import type { Page } from '../../control/paging.ts';
import type { TenantDetails } from '../../control/tenants/get.ts';
import type { Registration } from '../../control/tenants/register.ts';
import { normalizeDomain } from '../../model/domain.ts';
import { codeOf, quote } from '../../model/errors.ts';
import type { AdminApi } from '../api/client.ts';
import { tenantPath } from '../api/paths.ts';
import { waitForWorker } from '../api/wait.ts';
import { type Define, type Session, WAIT_SECONDS } from '../define.ts';
import { usageError } from '../errors.ts';
import type { ImportFlags } from '../import/import-file.ts';
import { LOGIN_HELP, readLogins } from '../logins.ts';
import { metadataOption, readMetadata } from '../metadata.ts';
import { domainOf, outcome, tenantCard, tenantTable } from '../tenant-view.ts';
import { byName } from '../terminal/text.ts';

const UNIT_SECONDS: Record<string, number> = { s: 1, m: 60, h: 3600, d: 86_400 };

const nameOption = () => new Option('--name <text>', 'a name for people (default: the domain)');

export type NewTenantFlags = Pick<Registration, 'name' | 'cluster' | 'sandbox'> & {
  lifetime?: number;
  metadata?: string;
};

export const newTenantOptions = (sandbox: string) => [
  nameOption(),
  metadataOption(),
  new Option('--cluster <id>', 'the cluster to put it on (default: any open one)'),
  new Option('--sandbox', sandbox),
  new Option('--lifetime <time>', 'remove the sandbox after 90m, 12h, 7d ...').argParser(seconds),
];

export async function registrationOf(
  domain: string,
  { terminal, flags }: Pick<Session<NewTenantFlags>, 'terminal' | 'flags'>,
): Promise<Registration> {
  const { name, cluster, sandbox, lifetime } = flags;
  if (lifetime && !sandbox) throw usageError('Only a sandbox has a --lifetime. Add --sandbox.');
  const metadata = await readMetadata(terminal, flags.metadata);
  return { domain, name, metadata, cluster, sandbox, lifetimeSeconds: lifetime };
}

export function tenantCommands(define: Define): void {
  define<{ status?: string; search?: string }>({
    usage: 'list',
    summary: 'list every tenant, or search for some',
    options: [
      new Option('--search <text>', 'part of a name or domain, in any letter case'),
      new Option('--status <status>', 'only these').choices([
        'provisioning',
        'active',
        'suspended',
        'deleted',
      ]),
    ],
    examples: [
      'tenantdb tenants list --search acme',
      "tenantdb tenants list --status active --json | jq -r '.items[].id'",
    ],
    async run({ api, terminal, flags: { status, search } }) {
      const items = await api.list<TenantDetails>('tenants', { status, search });
      items.sort((a, b) => byName(domainOf(a), domainOf(b)));
      const none = search
        ? `No ${status ? `${status} ` : ''}tenant matches ${quote(search)}.`
        : status
          ? `No tenant is ${status}.`
          : 'No tenants yet. Add one: tenantdb tenants add acme.com';
      terminal.result({ items }, () => [items.length > 0 ? tenantTable(items) : none]);
    },
  });

  define({
    usage: 'show <tenant>',
    summary: 'show one tenant, by domain or id',
    examples: ['tenantdb tenants show acme.com'],
    async run({ api, terminal, flags }, domainOrId: string) {
      const tenant = await api.get<TenantDetails>(tenantPath(domainOrId));
      const backups = flags.json ? undefined : await newestBackups(api, tenant);
      terminal.result(tenant, () => tenantCard(tenant, backups));
    },
  });

  define<NewTenantFlags>({
    usage: 'add <domain>',
    recorded: true,
    summary: 'register a tenant with its own database',
    options: newTenantOptions('fill it from the seed, and allow it to be reset'),
    waitsSeconds: WAIT_SECONDS,
    examples: [
      'tenantdb tenants add acme.com --name "Acme Ltd"',
      'tenantdb tenants add training --sandbox --lifetime 7d',
    ],
    async run(session, domain: string) {
      const registration = await registrationOf(domain, session);
      const added = await session.api.send<TenantDetails>('POST', 'tenants', registration, randomUUID());
      const tenant = await waitForWorker(session, added);
      const done = `Added ${domainOf(tenant)}.`;
      session.terminal.result(tenant, () => [outcome(tenant, done), '', ...tenantCard(tenant)]);
    },
  });

  define<ImportFlags>({
    usage: 'import <file>',
    recorded: true,
    summary: 'register the tenants in a CSV file',
    details:
      'Its heading row names a column domain, and may name columns name and cluster. Bad rows are reported ' +
      'by line and the rest are registered. Running it again adds only what is missing. - is standard input.',
    options: [
      new Option('--dry-run', 'show how the file is read, and register nothing'),
      new Option('--encoding <name>', 'for a file that is not Unicode, such as windows-1252'),
    ],
    waitsSeconds: WAIT_SECONDS,
    examples: ['tenantdb tenants import customers.csv --dry-run', 'tenantdb tenants import customers.csv'],
    run: async (session, file: string) =>
      (await import('../import/import-file.ts')).importFile(session, file),
  });

  define<{ name?: string; baseline?: string }>({
    usage: 'adopt <domain> <database>',
    recorded: true,
    summary: 'register a tenant with an existing database',
    details: LOGIN_HELP,
    options: [
      nameOption(),
      new Option(
        '--baseline <migration>',
        "the last migration that it already has, or none to run them all (default: as its old tool's table says)",
      ),
    ],
    waitsSeconds: WAIT_SECONDS,
    examples: ['tenantdb tenants adopt acme.com postgres://app@db.example.com/acme --baseline 012'],
    async run(session, given: string, url: string) {
      const { api, terminal, flags } = session;
      const domain = normalizeDomain(given);
      const [database] = await readLogins(terminal, [url]);
      const adoption = { domain, name: flags.name, baseline: flags.baseline, database };
      const tenant = await waitForWorker(session, await api.send('POST', 'adoptions', adoption), {
        advice: `To start again, which leaves the database as it is: tenantdb tenants delete ${domain}`,
      });
      terminal.result(tenant, () => [outcome(tenant, `Adopted ${domain}.`), '', ...tenantCard(tenant)]);
    },
  });
}

/** An admin API of release 0.1 has no backups. */
async function newestBackups(api: AdminApi, { id }: TenantDetails): Promise<BackupDetails[] | undefined> {
  try {
    return (await api.get<Page<BackupDetails>>(tenantPath(id, 'backups'), { limit: '20' })).items;
  } catch (error) {
    if (codeOf(error) !== 'not_found') throw error;
    return undefined;
  }
}

function seconds(text: string): number {
  const [, amount, unit = ''] = /^([1-9]\d{0,8})([smhd])$/.exec(text) ?? [];
  const factor = UNIT_SECONDS[unit];
  if (factor) return Number(amount) * factor;
  throw new InvalidArgumentError('Give a number and a unit (s, m, h or d), such as 7d.');
}
