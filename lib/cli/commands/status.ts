import type { FleetStatus, StuckWork } from '../../control/fleet/status.ts';
import type { RolloutProgress } from '../../control/rollouts/progress.ts';
import { count } from '../../model/describe.ts';
import type { Define } from '../define.ts';
import type { Table } from '../terminal/table.ts';
import type { Block } from '../terminal/terminal.ts';
import { moment, styled, type Text } from '../terminal/text.ts';

/** So that it stays one screen. */
const MAX_STUCK = 5;

export function statusCommand(define: Define): void {
  define({
    usage: 'status',
    summary: 'show spares, clusters, schema versions, stuck work and failed backups',
    examples: ['tenantdb status', "tenantdb status --json | jq -e '.stuck == []'"],
    async run({ api, terminal }) {
      const status = await api.get<FleetStatus>('status');
      terminal.result(status, () => [
        overview(api.url, status),
        '',
        clusterTable(status),
        ...(status.schemaVersions.length > 0 ? ['', versionTable(status)] : []),
        '',
        ...stuckWork(status.stuck),
        ...backupProblems(status),
        ...forgottenDatabases(status),
      ]);
    },
  });
}

function overview(url: URL, { tenants, spares, schemaVersion, rollout, keyring }: FleetStatus): Table {
  const { active, ...others } = tenants;
  const counts = Object.entries(others).flatMap(([status, n]) => (n > 0 ? `${n} ${status}` : []));
  const spareCount = `${spares.ready} of ${spares.target} ready`;
  const rotated = keyring.rotatedAt ? `rotated ${moment(keyring.rotatedAt)}` : 'never rotated';
  const fields: Record<string, Text> = {
    Fleet: url.href.replace(/\/$/, ''),
    Tenants: [`${active} active`, ...counts].join(', '),
    Spares: spares.ready < spares.target ? styled('yellow', spareCount) : spareCount,
    Release: schemaVersion ?? 'no migrations',
    Rollout: rollout ? rolloutLine(rollout) : 'none yet',
    Keyring: keyring.pending ? styled('yellow', 'being rotated') : rotated,
  };
  return { rows: Object.entries(fields).map(([label, value]) => [styled('dim', label), value]) };
}

function rolloutLine({ status, done, failed, total, error, updatedAt }: RolloutProgress): Text {
  if (status === 'succeeded') return `succeeded ${moment(updatedAt)}`;
  if (status === 'failed') return styled('red', `failed ${moment(updatedAt)}: ${error}`);
  return styled(
    'yellow',
    `running: ${done} of ${total ?? '?'} done${failed > 0 ? `, ${failed} failed` : ''}`,
  );
}

const clusterTable = ({ clusters }: FleetStatus): Table => ({
  head: ['CLUSTER', 'STATE', 'DATABASES', 'CAPACITY', 'SPARES'],
  rows: clusters.map((cluster) => [
    cluster.id,
    stateOf(cluster),
    cluster.databases,
    cluster.capacity,
    cluster.spares,
  ]),
});

function stateOf({ down, closed, drain, databases, capacity }: FleetStatus['clusters'][number]): Text {
  if (down) return styled('red', closed ? 'down, closed' : 'down');
  if (drain?.status === 'done') return styled('yellow', 'drained');
  if (drain) {
    const left = drain.tenantsLeft === undefined ? '' : `, ${drain.tenantsLeft} left`;
    return drain.status === 'blocked'
      ? styled('red', `drain blocked${left}`)
      : styled('yellow', `draining${left}`);
  }
  if (closed) return styled('yellow', 'closed');
  return databases >= capacity ? styled('yellow', 'full') : styled('green', 'open');
}

const versionTable = ({ schemaVersion: current, schemaVersions }: FleetStatus): Table => ({
  head: ['SCHEMA VERSION', 'TENANTS', ''],
  rows: schemaVersions.map(({ schemaVersion, tenants }) => [
    schemaVersion ?? '(none)',
    tenants,
    schemaVersion === current ? styled('green', 'current') : styled('yellow', 'not the release'),
  ]),
});

function stuckWork(stuck: StuckWork[]): Block[] {
  if (stuck.length === 0) return ['No work is stuck.'];
  return [
    styled('red', `${count(stuck.length, 'piece')} of work ${stuck.length === 1 ? 'is' : 'are'} stuck:`),
    ...stuck
      .slice(0, MAX_STUCK)
      .flatMap(({ kind, id, domain, since, message }) => [
        `  ${kind === id ? kind : `${kind} ${domain ?? id}`}, since ${moment(since)}`,
        styled('dim', `    ${message}`),
      ]),
    ...andMore(stuck),
  ];
}

/** An admin API of release 0.1 lists neither these nor forgotten databases. */
function backupProblems({ backups }: Partial<FleetStatus>): Block[] {
  if (!backups) return [];
  const problems = (['failed', 'late'] as const).flatMap((kind) =>
    backups[kind].map((one) => ({ ...one, kind })),
  );
  if (problems.length === 0) return ['No backup is late or has failed.'];
  return [
    styled(
      'red',
      `${count(problems.length, 'backup')} ${problems.length === 1 ? 'needs' : 'need'} attention:`,
    ),
    ...problems
      .slice(0, MAX_STUCK)
      .flatMap(({ kind, backup, domain, tenantId, since, message }) => [
        `  ${kind}: ${backup} of ${domain ?? tenantId}, since ${moment(since)}`,
        styled('dim', `    ${message}`),
      ]),
    ...andMore(problems),
  ];
}

const andMore = ({ length }: unknown[]) =>
  length > MAX_STUCK ? [`  and ${length - MAX_STUCK} more, which --json lists`] : [];

function forgottenDatabases({ forgotten = [] }: FleetStatus): Block[] {
  if (forgotten.length === 0) return [];
  return [
    '',
    {
      head: ['FORGOTTEN DATABASE', 'CLUSTER', 'TENANT', 'DOMAINS', 'STATUS'],
      rows: forgotten.map(({ database, cluster, tenant }) => [
        database,
        cluster,
        tenant?.id ?? styled('yellow', 'unknown'),
        tenant?.domains.join(', ') ?? '',
        tenant?.status ?? '',
      ]),
    },
    'To give one back: tenantdb tenants restore <domain> --database <database>',
  ];
}
