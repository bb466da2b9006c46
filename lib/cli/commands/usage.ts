import { Option } from 'commander';
import type { TenantUsage } from '../../control/usage/list.ts';
import type { UsageOverTime } from '../../control/usage/tenant.ts';
import { bytes, rate } from '../../model/describe.ts';
import type { HourUsage } from '../../model/usage.ts';
import { tenantPath } from '../api/paths.ts';
import { type Define, limitOption, type Session, wholeNumber } from '../define.ts';
import { usageError } from '../errors.ts';
import { moment } from '../terminal/text.ts';

interface UsageFlags {
  sort?: string;
  cluster?: string;
  limit: number;
  days?: number;
}

const FIGURES = ['SIZE', 'CONNECTIONS', 'TRANSACTIONS/S', 'BUSY'];
const UNMEASURED = 'The worker measures every 1 to 5 minutes. It does not measure an adopted database.';

const figures = ({ sizeBytes = 0, connections = 0, transactionsPerSecond, busy }: Partial<HourUsage>) =>
  [bytes(sizeBytes), String(connections), rate(transactionsPerSecond), rate(busy)].map((right) => ({
    right,
  }));

export function usageCommand(define: Define): void {
  define<UsageFlags>({
    usage: 'usage [tenant]',
    summary: 'rank tenants by size, connections or activity, or show one hour by hour',
    details: 'BUSY is how many statements ran at once, on average.',
    options: [
      new Option('--sort <figure>', 'what to rank by (default: size)').choices([
        'size',
        'connections',
        'activity',
      ]),
      new Option('--cluster <id>', 'only its tenants'),
      limitOption(20),
      new Option('--days <count>', 'for one tenant: how far back, up to 30 (default: 1)').argParser(
        wholeNumber,
      ),
    ],
    examples: ['tenantdb usage --sort activity', 'tenantdb usage acme.com --days 7'],
    run: (session, tenant: string | undefined) =>
      tenant === undefined ? rank(session) : hours(session, tenant),
  });
}

async function rank({ api, terminal, flags: { sort, cluster, limit, days } }: Session<UsageFlags>) {
  if (days !== undefined) throw usageError('--days goes with a tenant.');
  const { items, more } = await api.first<TenantUsage>('usage', limit, { sort, cluster });
  const table = {
    head: ['DOMAIN', 'CLUSTER', ...FIGURES, 'MEASURED'],
    rows: items.map((usage) => [
      usage.domain,
      usage.cluster ?? '-',
      ...figures(usage),
      moment(usage.measuredAt ?? ''),
    ]),
  };
  terminal.result({ items }, () => [
    items.length > 0 ? table : `No tenant has been measured yet. ${UNMEASURED}`,
  ]);
  if (more) terminal.note('There are more. --limit 0 shows all.');
}

async function hours({ api, terminal, flags: { sort, cluster, days } }: Session<UsageFlags>, tenant: string) {
  if ((sort ?? cluster) !== undefined)
    throw usageError('--sort and --cluster rank tenants. Leave them out for one tenant.');
  const usage = await api.get<UsageOverTime>(tenantPath(tenant, 'usage'), { days: days?.toString() });
  const table = {
    head: ['HOUR', ...FIGURES],
    rows: usage.hours.map((hour) => [moment(hour.hour), ...figures(hour)]),
  };
  terminal.result(usage, () => [usage.hours.length > 0 ? table : `It has not been measured. ${UNMEASURED}`]);
}
