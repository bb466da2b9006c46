import { Option } from 'commander';
import type { ClusterDetails } from '../../control/fleet/clusters.ts';
import type { FleetStatus } from '../../control/fleet/status.ts';
import type { TenantDetails } from '../../control/tenants/get.ts';
import type { Move } from '../../control/tenants/move.ts';
import { bytes, count } from '../../model/describe.ts';
import type { MovePlan } from '../../model/move.ts';
import { pathOf, tenantPath } from '../api/paths.ts';
import { after, poll, timedOut } from '../api/wait.ts';
import type { Define, Session } from '../define.ts';
import { CliError } from '../errors.ts';
import {
  type HereFlags,
  hereOptions,
  LONG_WAIT_SECONDS,
  type LongWork,
  longWork,
} from '../backups/long-work.ts';
import { domainOf, requestedLine } from '../tenant-view.ts';
import { withProgress } from '../terminal/progress.ts';
import { followTransfer } from '../transfers.ts';

type MoveFlags = HereFlags & { dryRun?: boolean };

export function moveCommand(define: Define): void {
  define<MoveFlags>({
    usage: 'move <tenant> <cluster>',
    recorded: true,
    summary: 'move a tenant to another cluster while it is served',
    details:
      'Its requests wait for about a second at most. If replication cannot carry much of its data, the pause is ' +
      'longer, and you are asked first. `tenantdb tenants cancel` stops a move.',
    options: [
      new Option('--dry-run', 'only say how it would go, and how long the pause would be'),
      ...hereOptions(),
    ],
    confirms: true,
    waitsSeconds: LONG_WAIT_SECONDS,
    examples: ['tenantdb tenants move acme.com local-2 --dry-run', 'tenantdb tenants move acme.com local-2'],
    run: longWork({ migrates: true }, move),
  });
}

export function drainCommand(define: Define): void {
  define<{ allowPause?: boolean }>({
    usage: 'drain <cluster>',
    recorded: true,
    summary: 'close a cluster, and move its tenants to the others',
    details: 'A few are moved at a time. Opening or closing the cluster stops it.',
    options: [new Option('--allow-pause', 'also move the tenants that need a long pause')],
    confirms: true,
    waitsSeconds: LONG_WAIT_SECONDS,
    examples: ['tenantdb clusters drain local-1'],
    run: drain,
  });
}

async function move(session: LongWork<MoveFlags>, domainOrId: string, cluster: string): Promise<void> {
  const { api, terminal, flags, external } = session;
  async function request(options: Omit<Move, 'cluster'>) {
    const body = { cluster, external, ...options };
    const tenant = await api.send<TenantDetails>('POST', tenantPath(domainOrId, 'move'), body);
    session.begin(tenant.id);
    return followTransfer(session, tenant);
  }

  let allowPause = flags.yes;
  if (flags.dryRun || (flags.wait && !allowPause)) {
    const tenant = await request({ dryRun: true });
    const plan = tenant.transfer?.plan;
    if (flags.dryRun)
      return terminal.result(tenant, () =>
        plan ? [...planLines(plan), 'Nothing was changed.'] : [requestedLine(tenant)],
      );
    if (plan?.longPause) {
      for (const line of planLines(plan)) terminal.note(line);
      await session.confirm(
        `pause ${domainOf(tenant)} for about ${seconds(plan)}, so that its requests may fail`,
      );
      allowPause = true;
    }
  }
  const tenant = await request({ allowPause });
  terminal.result(tenant, () => [
    flags.wait ? `Moved ${domainOf(tenant)} to ${cluster}.` : requestedLine(tenant),
  ]);
}

const seconds = ({ pauseMs }: MovePlan) => `${Math.ceil(pauseMs / 1000)} s`;

function planLines(plan: MovePlan): string[] {
  const { method, totalBytes, heldBytes, longPause, reasons } = plan;
  const replicated = `${bytes(totalBytes - heldBytes)} would go by replication, while the tenant is served.`;
  return [
    ...(method === 'replication' ? [replicated] : []),
    ...(reasons.length > 0 ? [`${bytes(heldBytes)} would be copied with writes held:`] : []),
    ...reasons.map((reason) => `  ${reason}`),
    longPause ? `The pause would last about ${seconds(plan)}.` : 'The pause would last under a second.',
  ];
}

async function drain(session: Session<{ allowPause?: boolean }>, id: string): Promise<void> {
  const { api, terminal, flags } = session;
  const { allowPause } = flags;
  await session.confirm(
    `close ${id} and move all of its tenants${allowPause ? ', however long each is paused' : ''}`,
  );
  const begun = await api.send<ClusterDetails>('POST', pathOf('clusters', id, 'drain'), { allowPause });
  if (!flags.wait) return terminal.result(begun, () => ['Requested. Follow it with: tenantdb status']);

  let total = 0;
  const cluster = await withProgress(terminal, `Draining ${id}`, (report) =>
    poll(async () => {
      const latest = (await api.get<FleetStatus>('status')).clusters.find((one) => one.id === id);
      if (!latest?.drain) throw new CliError('work_failed', `The drain of ${id} was stopped.`);
      const { status, tenantsLeft = total } = latest.drain;
      total = Math.max(total, tenantsLeft);
      report(total - tenantsLeft, total);
      return status === 'running' ? undefined : latest;
    }, after(flags.timeout)),
  );
  if (!cluster)
    throw timedOut(
      `${id} is still being drained`,
      flags.timeout,
      'It goes on. Follow it with: tenantdb status',
    );
  const { tenantsLeft = 0, blocked = [] } = cluster.drain ?? {};
  if (tenantsLeft > 0) {
    throw new CliError('work_failed', `${count(tenantsLeft, 'tenant')} could not be moved off ${id}.`, {
      advice: blocked.map(({ domain, message }) => `${domain}: ${message}`),
    });
  }
  terminal.result(cluster, () => [
    `${id} has no tenants left. A deployment may remove it in a day, when their old databases have been dropped.`,
  ]);
}
