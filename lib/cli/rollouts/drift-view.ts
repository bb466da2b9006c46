import type { Rollout, RolloutDrift } from '../../control/rollouts/get.ts';
import { count } from '../../model/describe.ts';
import type { Difference } from '../../model/drift.ts';
import type { Block } from '../terminal/terminal.ts';
import { styled } from '../terminal/text.ts';
import { type Group, grouped, placesOf, planLines, problems, section } from './view.ts';

const MAX_GROUPS = 20;

export function driftView(rollout: Rollout): Block[] {
  return [
    ...section('red', 'Drift in', byFinding(rollout.drifted), MAX_GROUPS),
    ...section('yellow', 'Still to run in', grouped(rollout.planned, planLines), MAX_GROUPS),
    ...problems(rollout, MAX_GROUPS),
    ...summary(rollout),
  ];
}

/** Each finding once, with the databases that have it. Those in the most databases come first. */
function byFinding(drifted: RolloutDrift[]): Group[] {
  const findings = new Map<string, { lines: string[]; databases: RolloutDrift[] }>();
  for (const database of drifted) {
    const { differences, more, ahead } = database;
    const notes = [
      ...(more ? [`and ${more} more. Add --ignore to get past those above.`] : []),
      ...(ahead ? [`The cause may be migrations that the release lacks: ${ahead.join(', ')}`] : []),
    ];
    for (const lines of [...differences.map(describe), ...notes.map((note) => [note])]) {
      const finding = findings.get(lines.join()) ?? { lines, databases: [] };
      findings.set(lines.join(), finding);
      if (finding.databases.at(-1) !== database) finding.databases.push(database);
    }
  }
  const groups = new Map<string, { lines: string[]; databases: RolloutDrift[] }>();
  for (const { lines, databases } of findings.values()) {
    const key = databases.map(({ tenantId, database }) => tenantId ?? database).join();
    groups.set(key, { databases, lines: [...(groups.get(key)?.lines ?? []), ...lines] });
  }
  return [...groups.values()]
    .sort((a, b) => b.databases.length - a.databases.length)
    .map(({ lines, databases }) => ({ lines, where: placesOf(databases) }));
}

function describe({ change, kind, name, expected, actual }: Difference): string[] {
  const title = `${change} ${kind} ${name}`;
  if (change === 'changed')
    return [title, `  fresh: ${expected ?? '(plain)'}`, `  found: ${actual ?? '(plain)'}`];
  const definition = expected ?? actual;
  return [definition ? `${title}: ${definition}` : title];
}

function summary({ status, error, schemaVersion, done, drifted, planned }: Rollout): Block[] {
  const compared = count(done - planned.length, 'database');
  const fresh = `a fresh one at ${schemaVersion ?? 'the empty schema'}`;
  const blocks: Block[] = [];
  if (drifted.length)
    blocks.push(styled('red', `Drift in ${drifted.length} of ${compared}, against ${fresh}.`));
  else if (done > planned.length) blocks.push(`No drift in ${compared}, against ${fresh}.`);
  else if (!done && status !== 'failed') blocks.push('There is no database to compare.');
  if (planned.length)
    blocks.push(`Behind, and so not compared: ${count(planned.length, 'database')}. Run: tenantdb migrate`);
  if (status === 'failed') blocks.push(styled('red', `The check failed: ${error}`));
  return blocks;
}
