import { existsSync } from 'node:fs';
import { join, resolve } from 'node:path';
import type { Rollout } from '../control/rollouts/get.ts';
import { commandsFor, rebuildMayHelp } from '../local/commands.ts';
import { tryLock } from '../local/lock.ts';
import type { Affected } from '../local/rebuild.ts';
import { count } from '../model/describe.ts';
import { isLoopback, readStack } from './api/target.ts';
import type { Session } from './define.ts';
import { CliError, usageError } from './errors.ts';
import { confirm } from './terminal/prompts.ts';
import type { Terminal } from './terminal/terminal.ts';
import { some } from './terminal/text.ts';

const MAX_NAMES = 5;

export interface RebuildFlags {
  dir: string;
  url?: string;
  yes?: boolean;
}

/** Rebuilds the stack that is running in the data folder, or resolves to false if there is none. */
export async function rebuildRunningStack(terminal: Terminal, flags: RebuildFlags): Promise<boolean> {
  if (flags.url !== undefined) throw usageError('Only a local stack can be rebuilt. Leave out --url.');
  if (!existsSync(flags.dir)) return false;
  // A stack that was killed can leave its stack.json, and another stack may have those ports by now.
  const unlockFolder = await tryLock(flags.dir);
  await unlockFolder?.();
  const stack = unlockFolder ? undefined : readStack(flags.dir);
  if (!stack) return false;

  const unlock = await tryLock(join(flags.dir, 'clusters'));
  if (!unlock) throw new CliError('state_conflict', 'Another rebuild of this stack is under way.');
  try {
    const { rebuild } = await import('../local/rebuild.ts');
    terminal.note(`The stack at ${stack.url} is running, and keeps the flags that it was started with.`);
    const result = await rebuild(stack, { confirm: confirmRebuild(terminal, flags) });
    terminal.result(result, () => [
      `Rebuilt the spares and the databases of ${count(result.emptied.length, 'tenant')}.`,
    ]);
    return true;
  } finally {
    await unlock();
  }
}

export const confirmRebuild =
  (terminal: Terminal, { dir, yes }: RebuildFlags) =>
  async ({ emptied, adopted }: Affected): Promise<void> => {
    if (adopted.length) terminal.note(`Adopted databases are left as they are: ${some(adopted, MAX_NAMES)}.`);
    if (!emptied.length) return;
    const action =
      `delete every table and row of ${count(emptied.length, 'tenant')} (${some(emptied, MAX_NAMES)}), ` +
      'and run the migrations again. Ids, domains and application schemas stay';
    if (yes) terminal.note(`This will ${action}.`);
    else await confirm(terminal, action, resolve(dir));
  };

/** What to add when a migration has failed in a database of the local stack. */
export function rebuildAdvice({ api, flags }: Session, { failures }: Rollout): string[] {
  // A file that has failed only in spares just needs mending.
  const helps = failures.some(
    ({ cluster, tenantId, message }) => cluster && tenantId && rebuildMayHelp(message),
  );
  if (!helps || !isLoopback(api.url)) return [];
  return [`To empty the local databases and run every file again: ${commandsFor(flags.dir).rebuild}`];
}
