import { Option } from 'commander';
import { count } from '../../model/describe.ts';
import { findLibraryEnv } from '../api/target.ts';
import type { Define, Session } from '../define.ts';
import { usageError } from '../errors.ts';
import { readText } from '../read-text.ts';
import type { Outcome, Scope } from '../sql/run.ts';
import { resultJson, resultView } from '../sql/view.ts';
import { withProgress } from '../terminal/progress.ts';

const READ_ONLY_TRANSACTION = '25006';

export function sqlCommand(define: Define): void {
  define<Scope & { all?: boolean; csv?: boolean }>({
    usage: 'sql <statement>',
    summary: 'run a statement as one tenant, or as all',
    details:
      "It has your application's rights, and asks first if it would write. - reads it from standard input. It connects " +
      'to the databases itself: those of TENANTDB_TABLE and TENANTDB_KEYRING if they are set, or the local stack.',
    options: [
      new Option('--tenant <tenant>', 'a domain or id').conflicts('all'),
      new Option('--all', 'every active tenant, carrying on past failures'),
      new Option('--schema <name>', 'an application schema to run it in'),
      new Option('--csv', 'print CSV for a spreadsheet, in which no cell is a formula'),
    ],
    confirms: true,
    examples: [
      'tenantdb sql --tenant acme.com "select * from notes"',
      'tenantdb sql --all "select count(*) from notes"',
      'tenantdb sql --all --csv "select * from notes" > notes.csv',
      'tenantdb sql --tenant acme.com "copy notes to stdout csv header" > notes.csv',
      'tenantdb sql --all --yes - < fix.sql',
    ],
    async run(session, given: string) {
      const { terminal, flags } = session;
      if (flags.tenant === undefined && !flags.all) throw usageError('Give --tenant <domain>, or --all.');
      if (flags.csv && flags.json) throw usageError('Give --csv or --json, not both.');
      const statement = given === '-' ? await readText('-', terminal.process.stdin) : given;
      if (!statement.trim()) throw usageError('The statement is empty.');

      const outcome = await execute(session, statement);
      const [first] = outcome.results;
      if (flags.csv) await printCsv(session, outcome, Boolean(flags.all));
      else if (first?.command === 'COPY' && !flags.all)
        terminal.data(resultJson(outcome), first.rows.map(String));
      else terminal.result(resultJson(outcome), () => resultView(outcome, Boolean(flags.all)));
      const errors = outcome.failed.map(({ domain, detail }) =>
        flags.all ? `${domain}: ${detail}` : detail,
      );
      if (errors.length > 0) terminal.markFailed(errors);
    },
  });
}

async function printCsv({ terminal }: Session, outcome: Outcome, all: boolean): Promise<void> {
  const lines = (await import('../sql/csv.ts')).csvLines(outcome.results, all);
  if (lines.length > 0) terminal.data({}, lines);
  else terminal.note(...resultView(outcome, all));
}

/** Only PostgreSQL can tell whether a statement writes, so it is first tried where writing is refused. */
async function execute({ terminal, flags, confirm }: Session<Scope>, statement: string): Promise<Outcome> {
  const env = findLibraryEnv(flags, terminal.process.env);
  const { runStatement } = await import('../sql/run.ts');
  const attempt = (readOnly: boolean) =>
    withProgress(terminal, 'Running', () => runStatement(env, statement, flags, readOnly));
  if (flags.yes) return attempt(false);

  const tried = await attempt(true);
  const writers = tried.failed.filter(({ code }) => code === READ_ONLY_TRANSACTION);
  if (writers.length === 0) return tried;
  const where = writers.length === 1 ? writers[0]?.domain : count(writers.length, 'tenant');
  await confirm(`change the data of ${where}`, `the registry ${env.TENANTDB_TABLE}`);
  return attempt(false);
}
