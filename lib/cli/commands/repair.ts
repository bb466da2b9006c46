import { existsSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { Option } from 'commander';
import type { Rollout, RolloutRepair } from '../../control/rollouts/get.ts';
import type { RepairRequest } from '../../control/rollouts/repair.ts';
import { count } from '../../model/describe.ts';
import { messageOf, quote } from '../../model/errors.ts';
import { pathOf } from '../api/paths.ts';
import type { Define, Session } from '../define.ts';
import { CliError, usageError } from '../errors.ts';
import { follow } from '../rollouts/follow.ts';
import { andMore, grouped, inSchema, problems, section } from '../rollouts/view.ts';
import type { Block } from '../terminal/terminal.ts';
import { some, styled } from '../terminal/text.ts';
import type { MigrateFlags } from './migrate.ts';

/** The flags of `migrate` are among them, since it reads its own wherever they stand. */
interface RepairFlags extends MigrateFlags {
  accept?: string[];
  markApplied?: string[];
  all?: boolean;
  migrations?: string;
  schemaMigrations?: string;
  schema?: string;
}

/** Where `tenantdb dev` looks. */
export const DEFAULT_FOLDERS = ['src/migrations', 'migrations'];

export function repairCommand(define: Define): void {
  define<RepairFlags>({
    usage: 'repair',
    recorded: true,
    summary: 'accept an edited migration, or mark one as applied',
    details:
      'It shows what it would change in each history, asks, and runs no file. It reads the files on this machine, ' +
      'so it works after a deployment has rolled back.',
    options: [
      new Option('--accept <files...>', 'take these edited files for the ones that ran').conflicts(
        'markApplied',
      ),
      new Option('--mark-applied <files...>', 'record these files as applied where they are not'),
      new Option('--tenant <tenant>', 'a domain or id'),
      new Option('--all', 'every tenant'),
      new Option('--migrations <folder>', 'where the files are (default: src/migrations, or migrations)'),
      new Option(
        '--schema-migrations <folder>',
        'where they are, if they migrate application schemas',
      ).conflicts('migrations'),
      new Option('--schema <name>', 'mark them in this application schema only'),
      new Option('--dry-run', 'show what it would change, and stop'),
    ],
    confirms: true,
    waitsSeconds: 3600,
    examples: [
      'tenantdb migrate repair --accept 002_add_done.sql --all',
      'tenantdb migrate repair --mark-applied 003_add_index.sql --tenant acme.com',
    ],
    run: repair,
  });
}

async function repair(session: Session<RepairFlags>): Promise<void> {
  const { terminal, flags } = session;
  const request = await requestOf(flags);
  const preview = await follow(session, await session.api.send('POST', 'repairs', request));
  const hasWork = preview.repairs.length > 0 || Boolean(preview.acceptedForNew?.length);
  let last = preview;
  if (hasWork && !flags.dryRun) {
    terminal.note(...changes(preview, request), ...problems(preview));
    await session.confirm(
      `change the migration history of ${count(preview.repairs.length, 'database')}, and run no file`,
    );
    const started = await session.api.send<Rollout>('POST', pathOf('repairs', preview.id, 'apply'));
    last = flags.wait ? await follow(session, started) : started;
  }
  const skipped = last === preview ? 0 : preview.failed;
  terminal.result(last, () => [
    ...(last === preview ? changes(preview, request) : []),
    ...problems(last === preview ? last : { ...last, warnings: [] }),
    ...summary(last, hasWork, skipped),
  ]);
  if ([preview.status, last.status].includes('failed')) terminal.markFailed();
}

async function requestOf(flags: RepairFlags): Promise<RepairRequest> {
  const { accept, markApplied, tenant, all, schema, schemaMigrations } = flags;
  if (flags.drift || flags.ignore || flags.recheck || flags.maxFailures !== undefined)
    throw usageError('--drift, --ignore, --recheck and --max-failures do not go with repair.');
  const wanted = accept ?? markApplied;
  if (!wanted) throw usageError('Give --accept <file>, or --mark-applied <file>.');
  if ((tenant === undefined) === !all) throw usageError('Give either --tenant <domain> or --all.');
  if (schema !== undefined && (accept || !schemaMigrations))
    throw usageError('--schema goes with --mark-applied and --schema-migrations.');

  const folder = schemaMigrations ?? flags.migrations ?? DEFAULT_FOLDERS.find((path) => existsSync(path));
  if (!folder) throw usageError('There is no migrations folder here. Name it with --migrations.');
  return {
    action: accept ? 'accept' : 'mark-applied',
    migrations: await findFiles(folder, wanted),
    folder: schemaMigrations ? 'schemaMigrations' : 'migrations',
    tenant,
    schema,
  };
}

/** Each may be a migration's name, its path in the folder, or its path from here. */
async function findFiles(folder: string, wanted: string[]): Promise<RepairRequest['migrations']> {
  const { readRelease } = await import('../../postgres/release.ts');
  let files;
  try {
    files = readRelease({ migrations: folder }).migrations;
  } catch (error) {
    throw new CliError('file_invalid', messageOf(error));
  }
  const found = wanted.map((given) => {
    const paths = [resolve(given), resolve(folder, given)];
    const file =
      files.find(({ name }) => name === given) ??
      files.find(({ file }) => paths.includes(resolve(join(folder, file))));
    if (file) return file;
    throw usageError(
      `${quote(given)} is not a migration in ${resolve(folder)}.`,
      'If it is elsewhere, give --migrations or --schema-migrations.',
    );
  });
  return [...new Set(found)].map(({ name, checksum }) => ({ name, checksum }));
}

function changes({ repairs, acceptedForNew = [] }: Rollout, { action }: RepairRequest): Block[] {
  const linesOf = ({ changes, more }: RolloutRepair) => [
    ...changes.map(({ schema, migration, ran, committedSteps }) => {
      const name = inSchema(migration, schema);
      if (ran) return `${name}, where version ${ran.slice(0, 8)} ran`;
      return committedSteps
        ? `${name}, which stopped after ${count(committedSteps, 'step')}. The rest will never run`
        : name;
    }),
    ...andMore(more),
  ];
  const title = action === 'accept' ? 'Would accept the edit in' : 'Would mark as applied in';
  const forNew = { where: 'databases that are made from now on', lines: [some(acceptedForNew, 200)] };
  return section('bold', title, [...grouped(repairs, linesOf), ...(acceptedForNew.length ? [forNew] : [])]);
}

/** `skipped` counts the databases that the preview could not look into. */
function summary(
  { id, status, dryRun, error, repairs }: Rollout,
  hasWork: boolean,
  skipped: number,
): Block[] {
  if (status === 'running') return [`Started repair ${id}.`];
  const databases = count(repairs.length, 'database');
  const again = 'Fix the cause and run it again.';
  if (dryRun) {
    const outcome = hasWork ? `${databases} would be repaired.` : 'Nothing to repair.';
    if (status === 'succeeded') return [`${outcome} Nothing was changed.`];
    return [styled('red', `The preview failed: ${error}`), `Nothing was changed. ${again}`];
  }
  if (status === 'succeeded' && !skipped)
    return [`Repaired ${databases}. Now deploy again, or run: tenantdb migrate`];
  const why = error ?? `${count(skipped, 'database')} could not be previewed.`;
  return [styled('red', `Repaired ${databases}, but not all: ${why}`), again];
}
