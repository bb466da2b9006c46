import { count } from '../../model/describe.ts';
import type { Block } from '../terminal/terminal.ts';
import { styled, type Text } from '../terminal/text.ts';
import type { Outcome, Result } from './run.ts';

const [BOOL, INT2, INT4, JSON_TEXT, JSONB] = [16, 21, 23, 114, 3802];

/** The rows become objects. A type that JSON cannot hold exactly, such as bigint or a time, stays text. */
export const resultJson = ({ results, failed }: Outcome) => ({
  results: results.map(({ fields, rows, ...result }) => {
    const names = distinctNames(fields);
    const entriesOf = (row: (string | null)[]) =>
      names.map((name, at) => [name, valueOf(row[at] ?? null, fields[at]?.dataTypeID)] as const);
    return { ...result, rows: rows.map((row) => Object.fromEntries(entriesOf(row))) };
  }),
  failed,
});

function valueOf(text: string | null, type = 0): unknown {
  if (text === null) return null;
  if (type === BOOL) return text === 't';
  return [INT2, INT4, JSON_TEXT, JSONB].includes(type) ? JSON.parse(text) : text;
}

/** A join can give two columns one name, and an object would keep only the last. */
export function distinctNames(fields: { name: string }[]): string[] {
  const names: string[] = [];
  for (const { name } of fields) {
    let distinct = name;
    for (let n = 2; names.includes(distinct); n++) distinct = `${name}_${n}`;
    names.push(distinct);
  }
  return names;
}

export function resultView({ results, failed }: Outcome, all: boolean): Block[] {
  if (!all) return [...tables(results, false), ...results.map(footer)];
  const total = results.reduce((sum, { rowCount }) => sum + (rowCount ?? 0), 0);
  const outcome = `${count(total, 'row')} in ${count(results.length, 'tenant')}`;
  return [
    ...tables(results, true),
    styled('dim', `(${outcome}${failed.length > 0 ? `, ${failed.length} failed` : ''})`),
  ];
}

const footer = ({ fields, rows, command, rowCount }: Result) =>
  fields.length > 0 ? styled('dim', `(${count(rows.length, 'row')})`) : tag(command, rowCount);

const tag = (command: string | null, rowCount: number | null) =>
  `${command ?? 'Nothing ran.'} ${rowCount ?? ''}`.trim();

/** One table for each set of columns: tenants on different schema versions can differ. */
function tables(results: Result[], all: boolean): Block[] {
  const byColumns = new Map<string, { head: string[]; rows: Text[][] }>();
  for (const { domain, fields, rows, command, rowCount } of results) {
    if (fields.length === 0 && !all) continue;
    const head = [
      ...(all ? ['tenant'] : []),
      ...(fields.length > 0 ? fields.map(({ name }) => name) : ['result']),
    ];
    const table = byColumns.get(JSON.stringify(head)) ?? { head, rows: [] };
    byColumns.set(JSON.stringify(head), table);
    for (const row of fields.length > 0 ? rows : [[tag(command, rowCount)]]) {
      table.rows.push([...(all ? [domain] : []), ...row.map((value) => value ?? styled('dim', 'NULL'))]);
    }
  }
  return [...byColumns.values()].flatMap((table, index) => (index > 0 ? ['', table] : [table]));
}
