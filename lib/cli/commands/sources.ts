import { Option } from 'commander';
import type { SourceDetails } from '../../control/fleet/sources.ts';
import { quote } from '../../model/errors.ts';
import { isSourceName, SOURCE_NAME_RULE } from '../../model/ids.ts';
import type { AdminApi } from '../api/client.ts';
import { pathOf } from '../api/paths.ts';
import type { Define } from '../define.ts';
import { usageError } from '../errors.ts';
import { LOGIN_HELP, loginName, readLogins } from '../logins.ts';
import type { Table } from '../terminal/table.ts';

export function sourceCommands(define: Define): void {
  define({
    usage: 'list',
    summary: 'list the shared sources in the registry',
    examples: ['tenantdb sources list'],
    async run({ api, terminal }) {
      const items = await api.list<SourceDetails>('sources');
      terminal.result({ items }, () => [items.length > 0 ? sourceTable(items) : 'No shared sources.']);
    },
  });

  define<{ strategy?: string }>({
    usage: 'add <name> <database...>',
    recorded: true,
    summary: 'add a shared source, or replace one',
    details: `Several databases make a group. ${LOGIN_HELP}`,
    options: [
      new Option('--strategy <name>', 'how a group is taken')
        .choices(['round-robin', 'random'])
        .default('round-robin'),
    ],
    confirms: true,
    examples: [
      'tenantdb sources add reports postgres://reader@reports.example.com/reports',
      'tenantdb sources add search postgres://app@a.example.com/s postgres://app@b.example.com/s < passwords.txt',
    ],
    async run({ api, terminal, flags, confirm }, name: string, urls: string[]) {
      const before = await findSource(api, name);
      if (before) await confirm(`replace the source ${describe(before)}`);
      const definition = { members: await readLogins(terminal, urls), strategy: flags.strategy };
      const source = await api.send<SourceDetails>('PUT', pathOf('sources', name), definition);
      terminal.result(source, () => [
        `${before ? 'Replaced' : 'Added'} the source ${name}.`,
        '',
        sourceTable([source]),
      ]);
    },
  });

  define({
    usage: 'remove <name>',
    recorded: true,
    summary: 'forget a shared source',
    details: 'Its databases are not touched.',
    confirms: true,
    examples: ['tenantdb sources remove reports'],
    async run({ api, terminal, confirm }, name: string) {
      // The list can lag behind a source that was just added, so ask and delete even if it is not listed.
      const source = await findSource(api, name);
      await confirm(`remove the source ${source ? describe(source) : name}, and fail the code that uses it`);
      await api.send('DELETE', pathOf('sources', name));
      terminal.result({ name }, () => [
        source ? `Removed the source ${name}.` : `There is no source ${name}.`,
      ]);
    },
  });
}

async function findSource(api: AdminApi, name: string): Promise<SourceDetails | undefined> {
  if (!isSourceName(name)) throw usageError(`${quote(name)} is not a source name. ${SOURCE_NAME_RULE}`);
  return (await api.list<SourceDetails>('sources')).find((source) => source.name === name);
}

const describe = ({ name, members }: SourceDetails) => `${name}, now ${members.map(loginName).join(' and ')}`;

const sourceTable = (sources: SourceDetails[]): Table => ({
  head: ['SOURCE', 'DATABASE', 'TLS', 'STRATEGY'],
  rows: sources.flatMap(({ name, members, strategy }) =>
    members.map((member) => [
      name,
      loginName(member),
      member.tls ? 'verified' : 'off',
      members.length > 1 ? strategy : '-',
    ]),
  ),
});
