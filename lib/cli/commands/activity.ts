import { type Command, Option } from 'commander';
import type { ActivityRequest } from '../../control/activity.ts';
import type { Activity, Cancellation, RunningQuery } from '../../model/activity.ts';
import { CANCELLATION_TEXTS, duration } from '../../model/describe.ts';
import { tenantPath } from '../api/paths.ts';
import type { Define } from '../define.ts';
import { withProgress } from '../terminal/progress.ts';
import { styled, type Text } from '../terminal/text.ts';

export const activityCommand = (define: Define): Command =>
  define<ActivityRequest>({
    usage: 'activity',
    recorded: true,
    summary: 'show the queries that are running or blocked now',
    details: 'Those that block others come first.',
    options: [
      new Option('--tenant <tenant>', 'only this domain or id'),
      new Option('--cluster <id>', 'only this cluster').conflicts('tenant'),
      new Option(
        '--statements',
        "with --tenant: show their text, which is the tenant's data; this is recorded",
      ),
    ],
    examples: [
      'tenantdb activity',
      'tenantdb activity --tenant acme.com --statements --reason "ticket 4711"',
    ],
    async run({ api, terminal, flags: { tenant, cluster, statements } }) {
      const activity = await withProgress(terminal, 'Asking the worker', () =>
        api.send<Activity>('POST', 'activity', { tenant, cluster, statements }),
      );
      const { queries, more, problems } = activity;
      const table = {
        head: ['DOMAIN', 'QUERY', 'BY', 'STATE', 'FOR', 'TRANSACTION', ...(statements ? ['STATEMENT'] : [])],
        rows: queries.map((query) => [
          query.domain ?? query.tenantId,
          query.id,
          query.by,
          stateOf(query),
          { right: duration(query.seconds * 1000) },
          { right: duration(query.transactionSeconds * 1000) },
          ...(statements ? [query.statement?.replace(/\s+/g, ' ') ?? '-'] : []),
        ]),
      };
      terminal.result(activity, () => [
        queries.length > 0
          ? table
          : `Nothing is running${problems.length > 0 ? ' on the clusters that answered' : ''}.`,
        ...(more > 0 ? [`And ${more} more.`] : []),
      ]);
      if (problems.length > 0)
        terminal.markFailed(problems.map(({ cluster, message }) => `Cluster ${cluster}: ${message}`));
    },
  });

function stateOf({ state, blockedBy }: RunningQuery): Text {
  if (state === 'blocked') return styled('red', `blocked by ${blockedBy.join(', ')}`);
  return state === 'running' ? state : styled('yellow', state);
}

export function cancelQueryCommand(define: Define): void {
  define({
    usage: 'cancel <tenant> <query>',
    recorded: true,
    summary: 'cancel a query that activity lists',
    details: 'A session that is idle in a transaction has nothing to cancel, so it is closed.',
    confirms: true,
    examples: ['tenantdb activity cancel acme.com 4711-1767225600000000'],
    async run({ api, terminal, confirm }, tenant: string, id: string) {
      const path = tenantPath(tenant, 'queries', id, 'cancel');
      await confirm(`fail query ${id} of ${tenant}, and roll back its transaction`);
      const cancellation = await api.send<Cancellation>('POST', path);
      terminal.result(cancellation, () => [CANCELLATION_TEXTS[cancellation.outcome]]);
    },
  });
}
