import { createInterface } from 'node:readline';
import { Writable } from 'node:stream';
import { count } from '../../model/describe.ts';
import { CliError, usageError } from '../errors.ts';
import { readText } from '../read-text.ts';
import type { Terminal } from './terminal.ts';
import { printable } from './text.ts';

/** Returns only if the user agrees to `action`, which completes "This will ...". */
export async function confirm(terminal: Terminal, action: string, fleet: string): Promise<void> {
  if (!/^y(es)?$/i.test(await askAbout(terminal, action, `Go ahead on ${fleet}? [y/N] `))) throw cancelled();
}

/** The same for what cannot be undone: the user must type one of the tenant's domains. */
export async function confirmByTyping(
  terminal: Terminal,
  action: string,
  fleet: string,
  domains: readonly string[],
) {
  const typed = await askAbout(terminal, action, `To go ahead on ${fleet}, type ${domains[0]}: `);
  if (!domains.includes(typed.toLowerCase()))
    throw new CliError('not_confirmed', `That is not ${domains[0]}. Nothing was changed.`);
}

async function askAbout(terminal: Terminal, action: string, question: string): Promise<string> {
  const { stdin, stderr } = terminal.process;
  if (!stdin.isTTY || !stderr.isTTY) {
    throw new CliError('not_confirmed', `This would ${action}.`, {
      advice: ['There is no terminal to ask on, so nothing was changed. Add --yes to go ahead.'],
    });
  }
  terminal.note(`This will ${action}.`);
  return (await ask(terminal, printable(question), stderr)).trim();
}

/** One password for each login: typed unseen, or else piped in, a line each or one line for all. */
export async function readPasswords(terminal: Terminal, logins: string[]): Promise<string[]> {
  const { stdin, stderr } = terminal.process;
  const passwords: string[] = [];
  if (stdin.isTTY) {
    for (const login of logins) {
      const unseen = new Writable({ write: (_chunk, _encoding, done) => done() });
      const answer = ask(terminal, '', unseen);
      stderr.write(printable(`Password for ${login}: `));
      passwords.push(await answer.finally(() => stderr.write('\n')));
    }
  } else {
    const lines = (await readText('-', stdin)).replace(/[\r\n]+$/, '').split(/\r?\n/);
    passwords.push(...(lines.length === 1 ? logins.flatMap(() => lines) : lines));
  }
  if (passwords.length === logins.length && passwords.every(Boolean)) return passwords;
  throw usageError(
    `This needs ${count(logins.length, 'password')}, for ${logins.join(', ')}.`,
    'Type each at the prompt, or pipe them to standard input, one a line.',
  );
}

/** Ctrl-C and Ctrl-D close the reader, which cancels. */
function ask({ process }: Terminal, question: string, output: Writable): Promise<string> {
  const reader = createInterface({ input: process.stdin, output, terminal: true, historySize: 0 });
  return new Promise<string>((resolve, reject) => {
    const cancel = () => {
      output.write('\n');
      reject(cancelled());
    };
    reader.once('close', cancel).question(question, (answer) => {
      reader.off('close', cancel).close();
      resolve(answer);
    });
  });
}

const cancelled = () => new CliError('not_confirmed', 'Cancelled. Nothing was changed.');
