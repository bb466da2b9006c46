import { type Command, InvalidArgumentError, Option } from 'commander';
import { capital } from '../model/describe.ts';
import { AdminApi } from './api/client.ts';
import { findApi, type TargetFlags } from './api/target.ts';
import { usageError } from './errors.ts';
import { confirm } from './terminal/prompts.ts';
import type { Terminal } from './terminal/terminal.ts';

export interface CommonFlags extends TargetFlags {
  yes?: boolean;
  json?: boolean;
  reason?: string;
  wait: boolean;
  timeout: number;
}

/** What a command works with. */
export interface Session<Flags = object> {
  flags: Flags & CommonFlags;
  terminal: Terminal;
  readonly api: AdminApi;
  /** Returns only if the user agrees to `action`, which completes "This will ...". */
  confirm(this: void, action: string, fleet?: string): Promise<void>;
}

export interface Definition<Flags> {
  /** The name and the arguments, as in `add <domain>`. */
  usage: string;
  summary: string;
  /** What its own help says after the summary. */
  details?: string;
  options?: Option[];
  /** The history records what it does, and so it takes `--reason`. */
  recorded?: boolean;
  /** It asks before it acts, and so takes `--yes`. */
  confirms?: boolean;
  /** It waits for the worker, by default for this long, and so takes `--no-wait` and `--timeout`. */
  waitsSeconds?: number;
  examples: string[];
  run(session: Session<Flags>, ...args: never[]): Promise<void>;
}

export type Define = <Flags = object>(definition: Definition<Flags>) => Command;

export const WAIT_SECONDS = 300;

/** These three are also the program's own, so that they may come before the command. */
export const sharedOptions = () => ({
  url: new Option('--url <url>', 'the admin API (default: TENANTDB_URL, or the local stack)'),
  json: new Option('--json', 'print only JSON on standard output, errors too'),
  yes: new Option('-y, --yes', 'go ahead without asking'),
});

/** Gives every command of `parent` the same flags, help and session. */
export const definer =
  (parent: Command, terminal: Terminal): Define =>
  (definition) => {
    const { usage, summary, details, options = [], recorded, confirms, waitsSeconds, examples } = definition;
    const { url, json, yes } = sharedOptions();
    const sentence = `${capital(summary)}.`;
    const command = parent
      .command(usage)
      .summary(summary)
      .description(details ? `${sentence} ${details}` : sentence)
      .addHelpText('after', examplesText(examples));
    [
      ...options,
      ...(recorded ? [new Option('--reason <text>', 'why, for the history')] : []),
      ...(confirms ? [yes] : []),
      ...(waitsSeconds ? waitOptions(waitsSeconds) : []),
      url,
      new Option('--dir <folder>', "the local stack's folder (default: .tenantdb)"),
      json,
    ].forEach((option) => command.addOption(option));
    return command.action(() =>
      definition.run(sessionOf(command.optsWithGlobals(), terminal), ...(command.processedArgs as never[])),
    );
  };

export const examplesText = (examples: string[]) =>
  [`\nExample${examples.length > 1 ? 's' : ''}:`, ...examples].join('\n  ');

const waitOptions = (seconds: number) => [
  new Option('--no-wait', 'return as soon as the request is stored'),
  new Option('--timeout <seconds>', 'how long to wait for the worker')
    .argParser(wholeNumber)
    .default(seconds),
];

function sessionOf<Flags>(flags: Flags & CommonFlags, terminal: Terminal): Session<Flags> {
  if (flags.url !== undefined && flags.dir !== undefined) throw usageError('Give --url or --dir, not both.');
  const { env } = terminal.process;
  let api: AdminApi | undefined;
  const connect = () => (api ??= new AdminApi(findApi(flags, env), env, { reason: flags.reason }));
  return {
    flags,
    terminal,
    get api() {
      return connect();
    },
    async confirm(action, fleet) {
      if (!flags.yes) await confirm(terminal, action, fleet ?? connect().url.host);
    },
  };
}

export const limitOption = (rows: number) =>
  new Option('--limit <count>', 'how many to show; 0 shows all').argParser(wholeNumber).default(rows);

export function wholeNumber(text: string): number {
  if (/^\d{1,9}$/.test(text)) return Number(text);
  throw new InvalidArgumentError('Give a whole number.');
}
