import { Command, CommanderError, Help } from 'commander';
import { activityCommand, cancelQueryCommand } from './commands/activity.ts';
import { backupCommands } from './commands/backups.ts';
import { clusterCommands } from './commands/clusters.ts';
import { psqlCommand, urlCommand } from './commands/connect.ts';
import { consoleCommand } from './commands/console.ts';
import { doctorCommand } from './commands/doctor.ts';
import { domainCommands } from './commands/domains.ts';
import { exportCommand } from './commands/export.ts';
import { historyCommand, tenantHistoryCommand } from './commands/history.ts';
import { keyringCommands } from './commands/keyring.ts';
import { lifecycleCommands } from './commands/lifecycle.ts';
import { migrateCommand } from './commands/migrate.ts';
import { drainCommand, moveCommand } from './commands/move.ts';
import { purgeCommand } from './commands/purge.ts';
import { repairCommand } from './commands/repair.ts';
import { schemaCommands } from './commands/schemas.ts';
import { sourceCommands } from './commands/sources.ts';
import { sqlCommand } from './commands/sql.ts';
import { statusCommand } from './commands/status.ts';
import { tenantCommands } from './commands/tenants.ts';
import { transferCommands } from './commands/transfers.ts';
import { updateCommand } from './commands/update.ts';
import { usageCommand } from './commands/usage.ts';
import { type Define, definer, examplesText, sharedOptions } from './define.ts';
import { addDevCommand } from './dev.ts';
import { usageError } from './errors.ts';
import { addInitCommand } from './init.ts';
import { refusePasswords } from './logins.ts';
import { manifest } from './manifest.ts';
import { type Process, Terminal } from './terminal/terminal.ts';

const EXAMPLES = [
  'tenantdb dev',
  'tenantdb tenants add acme.com --name "Acme Ltd"',
  'tenantdb sql --tenant acme.com "select current_database()"',
  'tenantdb tenants add --help',
];

/**
 * The `tenantdb` command. Each subcommand imports its heavy modules only when it runs, so the others start
 * quickly.
 */
export function createProgram(terminal: Terminal): Command {
  const { stdout, stderr } = terminal.process;
  const program = new Command('tenantdb')
    .description(manifest.description)
    .version(manifest.version)
    .addHelpText('after', examplesText(EXAMPLES))
    .exitOverride()
    .configureHelp({ subcommandTerm })
    .configureOutput({
      writeOut: (text) => stdout.write(text),
      writeErr: (text) => stderr.write(text),
      outputError: () => {},
    });
  Object.values(sharedOptions()).forEach((option) => program.addOption(option));

  const group = (name: string, summary: string, ...parts: ((define: Define) => void)[]) => {
    const define = definer(program.command(name).description(summary), terminal);
    parts.forEach((part) => part(define));
  };
  program.commandsGroup('On this machine:');
  addInitCommand(program);
  addDevCommand(program, terminal);
  program.commandsGroup('Tenants:');
  group(
    'tenants',
    'list, add, import, update, suspend, move, clone, export and delete tenants',
    tenantCommands,
    updateCommand,
    tenantHistoryCommand,
    lifecycleCommands,
    purgeCommand,
    moveCommand,
    transferCommands,
    exportCommand,
    urlCommand,
  );
  group('backups', "take, list, restore, verify and delete a tenant's backups", backupCommands);
  group('domains', "add and remove a tenant's domains", domainCommands);
  group('schemas', "list and add a tenant's application schemas", schemaCommands);
  sqlCommand(definer(program, terminal));
  psqlCommand(definer(program, terminal));
  program.commandsGroup('The fleet:');
  consoleCommand(definer(program, terminal));
  statusCommand(definer(program, terminal));
  usageCommand(definer(program, terminal));
  cancelQueryCommand(definer(activityCommand(definer(program, terminal)), terminal));
  historyCommand(definer(program, terminal));
  doctorCommand(definer(program, terminal));
  repairCommand(definer(migrateCommand(definer(program, terminal)), terminal));
  group('sources', 'list, add and remove databases that all tenants share', sourceCommands);
  group('clusters', 'close, open and drain a cluster', clusterCommands, drainCommand);
  group('keyring', 'rotate the key that seals passwords', keyringCommands);
  return program.commandsGroup('Help:').helpCommand('help [command]', 'show how to use a command');
}

/** Every command has options, and saying so on each line pushes the summaries off the screen. */
const subcommandTerm = (command: Command) => new Help().subcommandTerm(command).replace(' [options]', '');

export async function run(argv: string[], host: Process = process): Promise<void> {
  const args = argv.slice(2);
  // Known before parsing, since a mistake in the arguments is reported as JSON too.
  const terminal = new Terminal(host, args.includes('--json'));
  // On Node 20 the AWS SDK would print eight lines about its future versions above every result.
  host.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED ??= 'true';
  // A reader such as `head` may leave early.
  host.stdout.on('error', (error: NodeJS.ErrnoException) => error.code === 'EPIPE' || terminal.markFailed());
  try {
    // dev's --env is for a handler on this machine, whose variables can have any name.
    if (args[0] !== 'dev') refusePasswords(args);
    await createProgram(terminal).parseAsync(argv);
  } catch (error) {
    if (!(error instanceof CommanderError)) terminal.fail(error);
    else if (error.exitCode !== 0) terminal.fail(explain(error));
  }
}

function explain({ code, message }: CommanderError) {
  if (code === 'commander.help') return usageError('Name one of the commands.');
  const [first = '', ...suggestion] = message.replace(/^error: /, '').split('\n');
  return usageError(first, ...suggestion, 'Add --help for usage and examples.');
}
