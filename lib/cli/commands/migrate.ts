import { type Command, Option } from 'commander';
import type { DriftOptions } from '../../control/rollouts/drift.ts';
import type { Rollout } from '../../control/rollouts/get.ts';
import type { RolloutOptions } from '../../control/rollouts/start.ts';
import { count } from '../../model/describe.ts';
import { type Define, type Session, wholeNumber } from '../define.ts';
import { usageError } from '../errors.ts';
import { rebuildAdvice } from '../rebuild.ts';
import { driftView } from '../rollouts/drift-view.ts';
import { follow } from '../rollouts/follow.ts';
import { grouped, planLines, problems, section } from '../rollouts/view.ts';
import type { Block } from '../terminal/terminal.ts';
import { styled } from '../terminal/text.ts';

export type MigrateFlags = RolloutOptions & DriftOptions & { drift?: boolean };

export const migrateCommand = (define: Define): Command =>
  define<MigrateFlags>({
    usage: 'migrate',
    recorded: true,
    summary: 'bring every database up to the latest migration',
    details:
      "The files are the worker's: those last deployed, or the local stack's folder as it is now. " +
      'After a failure, running it again does only what is missing.',
    options: [
      new Option('--dry-run', 'show what would run where, and change nothing').conflicts('wait'),
      new Option(
        '--max-failures <count>',
        'stop when more databases than this have failed (default: 3)',
      ).argParser(wholeNumber),
      new Option('--recheck', 'also look into databases that are recorded as current'),
      new Option('--drift', 'show how each database differs from a fresh one, and change nothing').conflicts([
        'dryRun',
        'maxFailures',
        'recheck',
        'wait',
      ]),
      new Option('--tenant <tenant>', 'with --drift: only this domain or id'),
      new Option('--ignore <names...>', 'with --drift: what to leave out, such as pgboss or "public.log_*"'),
    ],
    waitsSeconds: 3600,
    examples: ['tenantdb migrate --dry-run', 'tenantdb migrate --max-failures 0', 'tenantdb migrate --drift'],
    run: (session) => (session.flags.drift ? checkDrift(session) : migrate(session)),
  });

async function migrate(session: Session<MigrateFlags>): Promise<void> {
  const { dryRun, maxFailures, recheck, wait, tenant, ignore } = session.flags;
  if (tenant !== undefined || ignore)
    throw usageError('--tenant and --ignore go with --drift. A rollout migrates every database.');
  const started = await session.api.send<Rollout>('POST', 'rollouts', { dryRun, maxFailures, recheck });
  const rollout = wait ? await follow(session, started) : started;
  session.terminal.result(rollout, () => [
    ...section('bold', 'Would run in', grouped(rollout.planned, planLines)),
    ...problems(rollout),
    ...summary(rollout),
    ...rebuildAdvice(session, rollout),
  ]);
  if (rollout.status === 'failed') session.terminal.markFailed();
}

async function checkDrift(session: Session<MigrateFlags>): Promise<void> {
  const { tenant, ignore } = session.flags;
  const rollout = await follow(session, await session.api.send('POST', 'drift-checks', { tenant, ignore }));
  session.terminal.result(rollout, () => driftView(rollout));
  if (rollout.status === 'failed' || rollout.drifted.length) session.terminal.markFailed();
}

function summary({
  id,
  status,
  dryRun,
  schemaVersion,
  total,
  done,
  failed,
  error,
  planned,
}: Rollout): Block[] {
  const version = schemaVersion ?? 'the empty schema';
  if (status === 'running') return [`Started rollout ${id}. Follow it with: tenantdb status`];
  if (status === 'failed') {
    const counts = `${done} done, ${failed} failed, ${(total ?? 0) - done - failed} not tried.`;
    return [
      styled('red', `The ${dryRun ? 'dry run' : 'rollout'} failed: ${error}`),
      ...(total ? [`${counts} Fix the cause and run it again.`] : []),
    ];
  }
  if ((dryRun ? planned.length : done) === 0) return [`Nothing to run. Every database is at ${version}.`];
  return dryRun
    ? [`${count(planned.length, 'database')} would be brought up to ${version}. Nothing was changed.`]
    : [`Brought ${count(done, 'database')} up to ${version}.`];
}
