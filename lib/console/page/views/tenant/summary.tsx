import { Gauge } from 'lucide-preact';
import { useMemo } from 'preact/hooks';
import type { TenantDetails } from '../../../../control/tenants/get.ts';
import type { UsageOverTime } from '../../../../control/usage/tenant.ts';
import { bytes, limitsText, rate } from '../../../../model/describe.ts';
import { oneOf, useAddress } from '../../address.ts';
import { useRead } from '../../cache.ts';
import { Chart } from '../../ui/chart.tsx';
import { Facts, Section } from '../../ui/page.tsx';
import { Empty, Loaded } from '../../ui/states.tsx';
import { Time } from '../../ui/values.tsx';

const PERIODS = { 1: '24 hours', 7: '7 days', 30: '30 days' };
const HOUR_S = 3600;

const short = (value: number) => String(Number(rate(value)));
const stepsFrom = (power: number) =>
  Array.from({ length: 9 }, (_, n) => [1, 2, 5].map((first) => Number(`${first}e${power + n}`))).flat();
const BYTE_STEPS = [20, 30, 40].flatMap((power) =>
  [1, 2, 5, 10, 20, 50, 100, 200, 512].map((n) => n * 2 ** power),
);
const CHARTS = [
  { title: 'Size', figure: 'sizeBytes', format: bytes, steps: BYTE_STEPS },
  { title: 'Connections', figure: 'connections', format: String, steps: stepsFrom(0) },
  { title: 'Transactions per second', figure: 'transactionsPerSecond', format: short, steps: stepsFrom(-1) },
  { title: 'Busy: statements at once', figure: 'busy', format: short, steps: stepsFrom(-2) },
] as const;

export function Summary({ tenant }: { tenant: TenantDetails }) {
  const { id, cluster, database, schemaVersion, createdAt, expiresAt, limits, adopted } = tenant;
  const [address, change] = useAddress();
  const days = oneOf(Object.keys(PERIODS), address.days) ?? '1';
  const usage = useRead('tenantUsage', [id, { days: Number(days) }], { keep: true, costly: days !== '1' });
  const periods = (
    <div class="segments" role="group" aria-label="Period">
      {Object.entries(PERIODS).map(([value, label]) => (
        <button
          key={value}
          aria-pressed={value === days}
          onClick={() => change({ days: value }, { replace: true })}
        >
          {label}
        </button>
      ))}
    </div>
  );
  return (
    <>
      <Section title="Usage" aside={periods}>
        <Loaded query={usage} rows={7}>
          {(usage) =>
            usage.hours.length > 0 ? (
              <Charts usage={usage} days={Number(days)} />
            ) : (
              <Empty icon={Gauge} title="No figures">
                {adopted
                  ? 'An adopted database is on a server where tenantdb has no admin, so it is not measured.'
                  : 'The worker measures every 1 to 5 minutes.'}
              </Empty>
            )
          }
        </Loaded>
      </Section>
      <Section title="Details">
        <div class="card">
          <Facts
            facts={{
              Id: <code>{id}</code>,
              Cluster: cluster,
              Database: database && <code>{database}</code>,
              'Last migration': schemaVersion,
              Limits: !adopted && <span class="sentence">{limitsText(limits ?? {})}</span>,
              Created: <Time at={createdAt} exact />,
              Removed: expiresAt && <Time at={expiresAt} exact />,
            }}
          />
        </div>
      </Section>
    </>
  );
}

function Charts({ usage: { latest, hours }, days }: { usage: UsageOverTime; days: number }) {
  // Every hour of the period, so that one without figures is a gap.
  const { times, series } = useMemo(() => {
    const end = Math.floor(Date.now() / 1000 / HOUR_S) * HOUR_S;
    const times = Array.from({ length: days * 24 + 1 }, (_, index) => end - (days * 24 - index) * HOUR_S);
    const byTime = new Map(hours.map((hour) => [Date.parse(hour.hour) / 1000, hour]));
    return {
      times,
      series: CHARTS.map(({ figure }) => times.map((time) => byTime.get(time)?.[figure] ?? null)),
    };
  }, [hours, days]);
  return (
    <div class="columns">
      {CHARTS.map(({ title, figure, format, steps }, index) => (
        <Chart
          key={figure}
          title={title}
          latest={latest?.[figure]}
          measuredAt={latest?.measuredAt}
          times={times}
          values={series[index]!}
          format={format}
          steps={steps}
        />
      ))}
    </div>
  );
}
