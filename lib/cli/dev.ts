import { once } from 'node:events';
import { relative } from 'node:path';
import { type Command, InvalidArgumentError, Option } from 'commander';
import { DEFAULT_DIR } from '../local/commands.ts';
import type { LocalStackOptions, ResolvedOptions } from '../local/options.ts';
import type { LocalStack, Tuning } from '../local/stack.ts';
import { APP_RIGHTS } from '../model/settings.ts';
import { AdminApi } from './api/client.ts';
import { sharedOptions, wholeNumber } from './define.ts';
import { confirmRebuild, type RebuildFlags, rebuildRunningStack } from './rebuild.ts';
import { stopSignal } from './stop-signal.ts';
import type { Terminal } from './terminal/terminal.ts';

export function addDevCommand(program: Command, terminal: Terminal): void {
  program
    .command('dev')
    .description('run PostgreSQL, DynamoDB Local and the real functions on this machine')
    .option('--port <number>', 'the port to serve; 0 takes a free one', wholeNumber, 3000)
    .option('--dir <folder>', 'where the data is kept', DEFAULT_DIR)
    .option('--handler <file>', 'exports `handler` (default: src/handler.ts, or else the example API)')
    .option('--migrations <folder>', 'migrations (default: migrations, beside the handler or here)')
    .option('--migration-runner <file>', 'runs migrations written for Knex, Kysely, TypeORM and the like')
    .option('--schema-migrations <folder>', 'migrations of application schemas')
    .option('--seed <folder>', 'SQL that fills a sandbox')
    .addOption(
      new Option('--app-rights <level>', "what a tenant's login may do (default: rows)").choices(APP_RIGHTS),
    )
    .option('--extension <name>', 'an extension for the admin to install; may be repeated', addName)
    .option('--postgres <folder>', 'the bin folder of your own PostgreSQL (default: the embedded one)')
    .option('--spares <count>', 'databases to keep ready', wholeNumber, 5)
    .option('--clusters <count>', 'PostgreSQL servers to run', wholeNumber, 1)
    .option('--env <name=value>', 'a variable for the handler; may be repeated', addVariable)
    .option('--rebuild', 'empty the databases and run every migration again, also in a stack that is running')
    .addOption(sharedOptions().yes)
    .option('--keep-going', 'start even if the migrations fail, so that you can repair them')
    .addHelpText(
      'after',
      '\nExamples:\n  tenantdb dev\n  tenantdb dev --handler src/api.ts --migrations drizzle --clusters 2\n  tenantdb dev --rebuild',
    )
    .action(async ({ extension, rebuild, yes, keepGoing, ...flags }: DevFlags, command: Command) => {
      const shared = command.optsWithGlobals<RebuildFlags>();
      if (rebuild && (await rebuildRunningStack(terminal, shared))) return;
      await dev(
        { ...flags, extensions: extension },
        { rebuild: rebuild && confirmRebuild(terminal, shared), keepGoing },
      );
    });
}

type DevFlags = LocalStackOptions & { extension?: string[]; rebuild?: true; yes?: true; keepGoing?: true };

async function dev(flags: LocalStackOptions, tuning: Tuning): Promise<void> {
  const signal = stopSignal();
  for (const output of [process.stdout, process.stderr]) output.on('error', () => {});

  const { resolveOptions } = await import('../local/options.ts');
  const { startStack } = await import('../local/stack.ts');
  const options = resolveOptions({ ...flags, log: (line) => console.log(printable(line)) });
  console.log('Starting PostgreSQL and DynamoDB Local, and migrating ...');
  const stack = await startStack(options, { ...tuning, watch: true, signal }).catch((error: unknown) => {
    if (!signal.aborted) throw error;
  });
  if (!stack) return;

  try {
    const { startConsole } = await import('../console/server.ts');
    const site = await startConsole(new AdminApi(new URL(stack.url), {}), 0);
    console.log(welcome(stack, site.url, options));
    if (!signal.aborted) await once(signal, 'abort');
    await site.stop();
  } finally {
    await stack.stop();
  }
}

function welcome(
  { url }: LocalStack,
  consoleUrl: string,
  { isExample, handler, release, dir = '' }: ResolvedOptions,
): string {
  const post = (path: string, body: object, domain?: string) =>
    `curl ${url}${path}${domain ? ` -H 'domain: ${domain}'` : ''} -H 'content-type: application/json' -d '${JSON.stringify(body)}'`;
  const get = (path: string, domain: string) => `curl ${url}${path} -H 'domain: ${domain}'`;
  const domains = ['acme.com', 'globex.com'];
  const contacts = [
    post('/contacts', { name: 'Front desk' }, 'acme.com'),
    ...domains.map((domain) => get('/contacts', domain)),
  ];
  const step = (title: string, commands: string[]) => ['', title, ...commands.map((line) => `  ${line}`)];
  const near = (path: string) => (path.startsWith(process.cwd()) ? relative('.', path) || '.' : path);

  return [
    `tenantdb is ready at ${url}, serving ${isExample ? 'the example API' : near(handler)}.`,
    ...step(
      'Register two tenants:',
      domains.map((domain) => post('/admin/tenants', { domain })),
    ),
    ...step(
      'Each reaches its own database:',
      domains.map((domain) => get('/whoami', domain)),
    ),
    ...(isExample ? step('What one stores, the other does not see:', contacts) : []),
    '',
    `The console is at ${consoleUrl}`,
    `Put migrations in the folder ${near(release.migrations)}.`,
    `Ctrl-C stops it. The data stays in ${near(dir)}.`,
  ].join('\n');
}

/** A log line can quote a request, which must not be able to send the terminal control characters. */
const printable = (line: string) => line.replace(/[^\P{Cc}\n\t]/gu, '\ufffd');

const addName = (name: string, names: string[] = []) => [...names, name];

function addVariable(text: string, env: Record<string, string> = {}): Record<string, string> {
  const [, name, value = ''] = /^(\w+)=(.*)$/s.exec(text) ?? [];
  if (name) return { ...env, [name]: value };
  throw new InvalidArgumentError('Write it as NAME=value.');
}
