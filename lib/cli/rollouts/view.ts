import type { Rollout, RolloutDatabase, RolloutFailure, RolloutPlan } from '../../control/rollouts/get.ts';
import { count } from '../../model/describe.ts';
import { repairLine } from '../../model/repair.ts';
import type { Block } from '../terminal/terminal.ts';
import { byName, some, type Style, styled } from '../terminal/text.ts';

const MAX_NAMES = 5;
/** A column, table, function, schema or other object exists already. */
const ALREADY_THERE = ['42701', '42P07', '42723', '42P06', '42710'];

export interface Group {
  where: string;
  lines: string[];
}

/** Shows up to `most` groups, each under the title. */
export const section = (style: Style, title: string, groups: Group[], most = Infinity): Block[] => [
  ...groups
    .slice(0, most)
    .flatMap(({ where, lines }) => [
      styled(style, `${title} ${where}:`),
      ...lines.map((line) => `  ${line}`),
      '',
    ]),
  ...(groups.length > most
    ? [`${title} ${count(groups.length - most, 'more group')} of databases. Add --json to list them.`, '']
    : []),
];

export const inSchema = (migration: string, schema: string) =>
  schema === 'public' ? migration : `${migration} (schema ${schema})`;

export const andMore = (more?: number) => (more ? [`and ${more} more`] : []);

export const planLines = ({ migrations, more }: RolloutPlan) => [
  ...migrations.map(({ schema, migration }) => inSchema(migration, schema)),
  ...andMore(more),
];

/** A rollout's warnings and failures. */
export const problems = ({ warnings = [], failures }: Rollout, most?: number): Block[] => [
  ...section(
    'yellow',
    'Warning for',
    grouped(warnings, ({ messages }) => messages),
    most,
  ),
  ...section('red', 'Failed in', grouped(failures, failureLines), most),
];

function failureLines({
  message,
  code,
  tenantId,
  migration,
  checksum,
  schema = 'public',
}: RolloutFailure): string[] {
  const first = code ? `${message} (${code})` : message;
  if (!tenantId || !migration || !checksum || !ALREADY_THERE.includes(code ?? '')) return [first];
  const command = `${repairLine('mark-applied', migration, schema)} --tenant <tenant>`;
  return [first, `If the whole change was made there by hand: ${command}`];
}

/** Groups the databases that have the same lines, so that a thousand of them print those once. */
export function grouped<T extends RolloutDatabase>(
  databases: T[],
  linesOf: (database: T) => string[],
): Group[] {
  const groups = new Map<string, { lines: string[]; members: T[] }>();
  for (const database of databases) {
    const lines = linesOf(database);
    const group = groups.get(lines.join()) ?? { lines, members: [] };
    groups.set(lines.join(), group);
    group.members.push(database);
  }
  return [...groups.values()].map(({ lines, members }) => ({ lines, where: placesOf(members) }));
}

export function placesOf(databases: RolloutDatabase[]): string {
  const domains = databases.flatMap(({ tenantId, domain }) => (tenantId ? (domain ?? tenantId) : []));
  const spares = databases.length - domains.length;
  const names = some(domains.sort(byName), MAX_NAMES);
  const tenants = domains.length > 1 ? `${count(domains.length, 'tenant')} (${names})` : names;
  return [tenants, spares > 0 && count(spares, 'spare')].filter(Boolean).join(' and ');
}
