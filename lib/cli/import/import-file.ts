import { count } from '../../model/describe.ts';
import { quote } from '../../model/errors.ts';
import type { Session } from '../define.ts';
import { readBytes } from '../read-text.ts';
import type { Block } from '../terminal/terminal.ts';
import { some, styled } from '../terminal/text.ts';
import { awaitDatabases, isWaiting, registerAll, type Registered } from './register.ts';
import { type BadRow, type Entry, readEntries } from './rows.ts';

export interface ImportFlags {
  dryRun?: boolean;
  encoding?: string;
}

export async function importFile(session: Session<ImportFlags>, file: string): Promise<void> {
  const { terminal, flags } = session;
  const { entries, failed, ignored } = readEntries(
    await readBytes(file, terminal.process.stdin),
    flags.encoding,
  );
  if (ignored.length > 0) {
    const columns = some(ignored.map(quote), 10);
    terminal.note(styled('yellow', `Ignoring ${columns}: only domain, name and cluster are read.`));
  }

  if (flags.dryRun) {
    terminal.result({ rows: entries, failed }, () => preview(entries, failed));
  } else {
    const results = await registerAll(session, entries);
    const registered = results.filter((result) => 'tenant' in result);
    if (flags.wait) await awaitDatabases(session, registered);

    const [added, existing]: [Imported[], Imported[]] = [[], []];
    for (const result of results) {
      const detail = 'tenant' in result ? faultOf(result, session) : result.detail;
      if (detail !== undefined) failed.push({ line: result.line, domain: result.domain, detail });
      else if ('tenant' in result) (result.added ? added : existing).push(imported(result));
    }
    failed.sort((a, b) => a.line - b.line);
    terminal.result({ added, existing, failed }, () => report(added, existing, failed));
  }
  if (failed.length > 0) terminal.markFailed();
}

type Imported = ReturnType<typeof imported>;

const imported = ({ line, domain, tenant: { id, name, status } }: Registered) => ({
  line,
  domain,
  id,
  name,
  status,
});

function faultOf(row: Registered, { flags }: Session): string | undefined {
  const { status, failure } = row.tenant;
  if (status === 'deleted') return `${row.domain} was deleted during the import.`;
  if (status === 'provisioning' && failure)
    return `${row.domain} is registered, but has no database yet: ${failure.message}`;
  if (flags.wait && isWaiting(row))
    return `${row.domain} is registered, but has no database after ${flags.timeout} s.`;
  return undefined;
}

const badRows = (failed: BadRow[]) =>
  failed.map(({ line, detail }) => styled('red', `Line ${line}: ${detail}`));

function preview(entries: Entry[], failed: BadRow[]): Block[] {
  const rows = entries.map(({ line, domain, name, cluster }) => [line, domain, name ?? '-', cluster ?? '-']);
  return [
    ...(rows.length > 0 ? [{ head: ['LINE', 'DOMAIN', 'NAME', 'CLUSTER'], rows }, ''] : []),
    ...badRows(failed),
    `Read ${count(entries.length, 'tenant')} and ${count(failed.length, 'bad row')}. Nothing was registered.`,
  ];
}

function report(added: Imported[], existing: Imported[], failed: BadRow[]): Block[] {
  const waiting = [...added, ...existing].filter(({ status }) => status === 'provisioning').length;
  return [
    ...badRows(failed),
    `${added.length} added, ${existing.length} already there, ${failed.length} failed.`,
    ...(waiting > 0 ? [`${waiting} still provisioning. Follow them with: tenantdb status`] : []),
    ...(failed.length > 0 ? ['Fix the cause and run it again: no tenant is added twice.'] : []),
  ];
}
