import { CircleAlert, CircleCheck, TriangleAlert } from 'lucide-preact';
import { Link } from 'wouter-preact';
import type { FleetStatus, ForgottenDatabase } from '../../../control/fleet/status.ts';
import { count } from '../../../model/describe.ts';
import { tenantHref, useAddress } from '../address.ts';
import { admin } from '../admin.ts';
import { Ask, type Question } from '../ui/ask.tsx';
import { Input } from '../ui/fields.tsx';
import { Row } from '../ui/page.tsx';
import { Time } from '../ui/values.tsx';

interface Concern {
  tone: 'bad' | 'warn';
  title: string;
  text: string;
  since?: string;
  href?: string;
  forgotten?: ForgottenDatabase;
}

/** From this share on, a cluster's databases or connections count as running out. */
export const NEARLY_FULL = 0.8;
const SHOWN = 6;

/** The worst first. */
export function concernsOf(status: FleetStatus): Concern[] {
  const { stuck, rollout, backups, forgotten, clusters, spares } = status;
  const concerns: Concern[] = [];
  const add = (tone: Concern['tone'], title: string, text: string, more: Partial<Concern> = {}) =>
    concerns.push({ tone, title, text, ...more });

  for (const { kind, id, domain, since, message } of stuck) {
    if (kind === 'cluster')
      add('bad', `Cluster ${id} does not answer`, message, { since, href: '/clusters' });
    else if (kind === 'tenant')
      add('bad', `Work on ${domain ?? id} is stuck`, message, { since, href: tenantHref(id) });
    else
      add(
        'warn',
        kind === 'spare'
          ? `Work on the unused database ${id} is stuck`
          : 'The rotation of the keyring is stuck',
        message,
        { since },
      );
  }
  if (rollout?.status === 'failed')
    add('bad', 'The last rollout failed', rollout.error ?? '', {
      since: rollout.updatedAt,
      href: `/rollouts/${rollout.id}`,
    });
  for (const [tone, what, problems] of [
    ['bad', 'failed', backups.failed],
    ['warn', 'is late', backups.late],
  ] as const) {
    for (const { tenantId, domain, since, message } of problems)
      add(tone, `A backup of ${domain ?? tenantId} ${what}`, message, {
        since,
        href: tenantHref(tenantId, 'backups'),
      });
  }
  for (const database of forgotten) {
    const owner = database.tenant
      ? `It was that of ${database.tenant.domains[0]}.`
      : 'It does not say whose it was.';
    add('warn', `No tenant has the database ${database.database}`, `${owner} Nothing drops it unasked.`, {
      since: database.foundAt,
      forgotten: database,
    });
  }
  for (const { id, drain, usage, down } of clusters) {
    if (drain?.status === 'blocked')
      add(
        'warn',
        `The drain of ${id} is blocked`,
        `${count(drain.tenantsLeft ?? 0, 'tenant')} cannot be moved.`,
        { href: '/clusters' },
      );
    if (usage && !down && usage.connections >= NEARLY_FULL * usage.maxConnections)
      add(
        'warn',
        `Cluster ${id} is running out of connections`,
        `${usage.connections} of ${usage.maxConnections} are in use.`,
        { href: `/tenants?cluster=${encodeURIComponent(id)}&sort=connections` },
      );
  }
  const open = clusters.filter(({ closed }) => !closed);
  const room = open.reduce((sum, { capacity, databases }) => sum + Math.max(0, capacity - databases), 0);
  if (room <= (1 - NEARLY_FULL) * open.reduce((sum, { capacity }) => sum + capacity, 0))
    add(
      'warn',
      'The fleet is running out of room',
      `The open clusters can take ${count(room, 'more database')}.`,
      { href: '/clusters' },
    );
  if (spares.target > 0 && spares.ready === 0 && rollout?.status !== 'running')
    add('warn', 'No spare database is ready', 'A new tenant has to wait until its database has been made.', {
      href: '/clusters',
    });
  return concerns.sort((a, b) => Number(b.tone === 'bad') - Number(a.tone === 'bad'));
}

export function Attention({ status }: { status: FleetStatus }) {
  const [{ all }, change] = useAddress();
  const concerns = concernsOf(status);
  if (concerns.length === 0) {
    return (
      <div class="card">
        <Row
          icon={<CircleCheck class="good" size={18} />}
          title="Nothing needs attention"
          text="Every cluster answers, no work is stuck, and no backup has failed."
        />
      </div>
    );
  }
  return (
    <div class="card">
      {(all ? concerns : concerns.slice(0, SHOWN)).map(({ tone, title, text, since, href, forgotten }) => (
        <Row
          icon={
            tone === 'bad' ? <CircleAlert class="bad" size={18} /> : <TriangleAlert class="warn" size={18} />
          }
          title={href ? <Link href={href}>{title}</Link> : title}
          text={text}
        >
          {since && (
            <span class="muted">
              <Time at={since} />
            </span>
          )}
          {forgotten && <Ask question={() => giveBack(forgotten)}>Give back…</Ask>}
        </Row>
      ))}
      {!all && concerns.length > SHOWN && (
        <div class="row">
          <button class="quiet" onClick={() => change({ all: 'yes' })}>
            Show all {concerns.length}
          </button>
        </div>
      )}
    </div>
  );
}

const giveBack = ({ database, tenant }: ForgottenDatabase): Question => ({
  title: `Give ${database} to a tenant?`,
  text: 'Requests for this domain will reach the data in that database, so be sure whose it is.',
  fields: <Input name="domain" label="Domain" defaultValue={tenant?.domains[0]} required />,
  verb: 'Give back',
  danger: true,
  run: ({ domain = '', reason }) =>
    admin.restore(domain, { database, reason }).then(() => `Restoring ${domain}.`),
});
