import { Link } from 'wouter-preact';
import type { FleetStatus } from '../../../control/fleet/status.ts';
import { bytes, count, rate } from '../../../model/describe.ts';
import { admin } from '../admin.ts';
import { useStatus } from '../cache.ts';
import { Ask, type Question } from '../ui/ask.tsx';
import { Check } from '../ui/fields.tsx';
import { Page } from '../ui/page.tsx';
import { Loaded, Notice } from '../ui/states.tsx';
import { Badge, Bar, number, Stat, TenantLink, Time } from '../ui/values.tsx';
import { NEARLY_FULL } from './attention.tsx';

type Cluster = FleetStatus['clusters'][number];

export const ClustersView = () => (
  <Page title="Clusters" subtitle="The PostgreSQL servers. Add or remove one in your CDK app.">
    <Loaded query={useStatus({ live: true })}>
      {({ clusters, stuck }) =>
        clusters.map((cluster) => (
          <ClusterCard
            key={cluster.id}
            cluster={cluster}
            fault={stuck.find(({ kind, id }) => kind === 'cluster' && id === cluster.id)?.message}
          />
        ))
      }
    </Loaded>
  </Page>
);

function ClusterCard({ cluster, fault }: { cluster: Cluster; fault?: string }) {
  const { id, databases, capacity, spares, closed, drain, usage } = cluster;
  return (
    <section class="card cluster" aria-label={id}>
      <div class="row">
        <div class="title grow">
          <h2>{id}</h2>
          <StateOf cluster={cluster} />
          <small class="muted">
            {usage ? (
              <>
                measured <Time at={usage.measuredAt} />
              </>
            ) : (
              'not measured yet'
            )}
          </small>
        </div>
        <div class="buttons">
          <Link class="button quiet" href={`/tenants?cluster=${encodeURIComponent(id)}&sort=activity`}>
            Tenants
          </Link>
          <Link class="button quiet" href={`/activity?cluster=${encodeURIComponent(id)}`}>
            Activity
          </Link>
          <Ask question={() => (closed ? open(cluster) : close(cluster))}>{closed ? 'Open…' : 'Close…'}</Ask>
          {drain?.status !== 'running' && drain?.status !== 'done' && (
            <Ask question={() => drainOf(cluster)}>Drain…</Ask>
          )}
        </div>
      </div>
      {fault && (
        <Notice tone="bad">
          <p>{fault}</p>
        </Notice>
      )}
      {drain?.blocked.map(({ tenantId, domain, message }) => (
        <Notice key={tenantId} tone="warn">
          <p>
            <TenantLink id={tenantId} domain={domain} /> cannot be moved: {message}
          </p>
        </Notice>
      ))}
      {drain?.status === 'done' && databases > 0 && (
        <Notice tone="info">
          <p>No tenant is served here. The databases that they left are dropped after a day.</p>
        </Notice>
      )}
      <div class="stats">
        <Share label="Databases" value={databases} of={capacity} note={`, ${count(spares, 'spare')}`} />
        {usage ? (
          <Share label="Connections" value={usage.connections} of={usage.maxConnections} />
        ) : (
          <Stat label="Connections" value="–" />
        )}
        <Stat label="Data" value={usage ? bytes(usage.sizeBytes) : '–'}>
          of tenants
        </Stat>
        <Stat label="Transactions/s" value={rate(usage?.transactionsPerSecond)} />
        <Stat label="Busy" value={rate(usage?.busy)}>
          statements at once
        </Stat>
      </div>
    </section>
  );
}

const Share = ({
  label,
  value,
  of,
  note = '',
}: {
  label: string;
  value: number;
  of: number;
  note?: string;
}) => (
  <Stat label={label} value={number(value)}>
    of {number(of)}
    {note}
    <Bar
      label={`${label} in use`}
      value={value}
      of={of || 1}
      tone={value >= NEARLY_FULL * of ? 'warn' : 'info'}
    />
  </Stat>
);

function StateOf({ cluster: { down, closed, drain, databases, capacity } }: { cluster: Cluster }) {
  if (down) return <Badge tone="bad">down</Badge>;
  if (drain?.status === 'done') return <Badge tone="plain">drained</Badge>;
  if (drain) {
    const left = drain.tenantsLeft === undefined ? '' : `, ${drain.tenantsLeft} left`;
    return drain.status === 'blocked' ? (
      <Badge tone="bad">{`drain blocked${left}`}</Badge>
    ) : (
      <Badge tone="info">{`draining${left}`}</Badge>
    );
  }
  if (closed) return <Badge tone="warn">closed</Badge>;
  return databases >= capacity ? <Badge tone="warn">full</Badge> : <Badge tone="good">open</Badge>;
}

const close = ({ id }: Cluster): Question => ({
  title: `Close ${id} to new tenants?`,
  text: 'The tenants that it has stay, and are served as before. Its spares are made again on the other clusters.',
  verb: 'Close cluster',
  run: ({ reason }) => admin.closeCluster(id, { reason }).then(() => `Closed ${id}.`),
});

const open = ({ id, drain }: Cluster): Question => ({
  title: `Open ${id} to new tenants?`,
  text: `New tenants may be put on it again.${drain?.status === 'running' ? ' This stops its drain.' : ''}`,
  verb: 'Open cluster',
  run: ({ reason }) => admin.openCluster(id, { reason }).then(() => `Opened ${id}.`),
});

const drainOf = ({ id }: Cluster): Question => ({
  title: `Move every tenant off ${id}?`,
  text: 'The cluster is closed, and its tenants are moved to the others, a few at a time. Opening it again stops that.',
  fields: (
    <Check
      name="allowPause"
      label="Allow long pauses"
      hint="Also move tenants whose requests would fail while their data is copied."
    />
  ),
  verb: 'Drain cluster',
  danger: true,
  typed: id,
  run: ({ allowPause, reason }) =>
    admin.drainCluster(id, { allowPause: !!allowPause, reason }).then(() => `Draining ${id}.`),
});
