import { Gauge } from 'lucide-preact';
import { Link } from 'wouter-preact';
import type { FleetStatus } from '../../../control/fleet/status.ts';
import { bytes, count, rate } from '../../../model/describe.ts';
import { useRead, useStatus } from '../cache.ts';
import { Page, Section } from '../ui/page.tsx';
import { Empty, Loaded } from '../ui/states.tsx';
import { Bar, number, Stat, TenantLink } from '../ui/values.tsx';
import { Attention } from './attention.tsx';
import { Changes } from './history.tsx';
import { AddTenant } from './tenants.tsx';
import { UnderWay } from './rollouts.tsx';

export function OverviewView() {
  const history = useRead('fleetHistory', [{ limit: 6 }]);
  return (
    <Page title="Overview" actions={<AddTenant />}>
      <Loaded query={useStatus({ live: true })} rows={6}>
        {(status) => (
          <>
            <Totals status={status} />
            <Section title="Needs attention">
              <Attention status={status} />
            </Section>
            {(status.transfers.length > 0 || status.rollout?.status === 'running') && (
              <Section title="Under way">
                <UnderWay status={status} />
              </Section>
            )}
            <div class="columns">
              <Leaders title="Busiest" sort="activity" />
              <Leaders title="Largest" sort="size" />
            </div>
            <Section
              title="Recent changes"
              aside={
                <Link href="/history" aria-label="See all changes">
                  See all
                </Link>
              }
            >
              <Loaded query={history}>{({ items }) => <Changes changes={items} ofFleet brief />}</Loaded>
            </Section>
          </>
        )}
      </Loaded>
    </Page>
  );
}

function Totals({ status }: { status: FleetStatus }) {
  const { tenants, clusters, spares, schemaVersion, schemaVersions } = status;
  const { active, ...others } = tenants;
  const measured = clusters.flatMap(({ usage }) => usage ?? []);
  const total = (figure: 'sizeBytes' | 'connections' | 'maxConnections') =>
    measured.reduce((sum, usage) => sum + usage[figure], 0);
  const elsewhere = schemaVersions.reduce(
    (sum, version) => sum + (version.schemaVersion === schemaVersion ? 0 : version.tenants),
    0,
  );
  return (
    <div class="card stats">
      <Stat label="Active tenants" value={number(active)}>
        {Object.entries(others)
          .flatMap(([name, n]) => (n > 0 ? `${number(n)} ${name}` : []))
          .join(', ') || `${count(spares.ready, 'spare')} ready`}
      </Stat>
      <Stat label="Data" value={measured.length > 0 ? bytes(total('sizeBytes')) : '–'}>
        on {count(clusters.length, 'cluster')}
      </Stat>
      <Stat label="Connections" value={measured.length > 0 ? number(total('connections')) : '–'}>
        {measured.length > 0 ? `of ${number(total('maxConnections'))}` : 'not measured yet'}
      </Stat>
      <Stat label="On the latest migration" value={number(active + others.suspended - elsewhere)}>
        {elsewhere > 0
          ? `${number(elsewhere)} not at ${schemaVersion}`
          : (schemaVersion ?? 'there is none yet')}
      </Stat>
    </div>
  );
}

function Leaders({ title, sort }: { title: string; sort: 'size' | 'activity' }) {
  const figure = sort === 'size' ? 'sizeBytes' : 'busy';
  return (
    <Section
      title={title}
      aside={
        <Link href={`/tenants?sort=${sort}`} aria-label={`See all by ${sort}`}>
          See all
        </Link>
      }
    >
      <Loaded query={useRead('usage', [{ sort, limit: 5 }], { costly: true })}>
        {({ items }) =>
          items.length === 0 ? (
            <Empty icon={Gauge} title="No tenant has been measured">
              The worker measures every 1 to 5 minutes.
            </Empty>
          ) : (
            <ol class="card leaders">
              {items.map((usage) => (
                <li key={usage.tenantId}>
                  <TenantLink id={usage.tenantId} domain={usage.domain} />
                  <div aria-hidden>
                    <Bar label={title} value={usage[figure] ?? 0} of={items[0]?.[figure] || 1} />
                  </div>
                  <span class="muted">
                    {sort === 'size'
                      ? bytes(usage.sizeBytes ?? 0)
                      : usage.busy === undefined
                        ? '–'
                        : `${rate(usage.busy)} busy`}
                  </span>
                </li>
              ))}
            </ol>
          )
        }
      </Loaded>
    </Section>
  );
}
