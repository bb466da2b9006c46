import { SearchX } from 'lucide-preact';
import { useEffect, useRef } from 'preact/hooks';
import { Link } from 'wouter-preact';
import { navigate } from 'wouter-preact/use-browser-location';
import type { TenantDetails } from '../../../../control/tenants/get.ts';
import { capital, isPending } from '../../../../model/describe.ts';
import { oneOf, tenantHref } from '../../address.ts';
import { Problem } from '../../admin.ts';
import { refresh, useRead, useStatus } from '../../cache.ts';
import { Ask } from '../../ui/ask.tsx';
import { Page } from '../../ui/page.tsx';
import { Empty, Loaded, Notice } from '../../ui/states.tsx';
import { Badge, Status, Time } from '../../ui/values.tsx';
import { Queries } from '../activity.tsx';
import { TenantHistory } from '../history.tsx';
import { Transfer } from '../transfer.tsx';
import { Backups } from './backups.tsx';
import { clone, move } from './copying.tsx';
import { resume, suspend, undelete } from './lifecycle.tsx';
import { Settings } from './settings.tsx';
import { Summary } from './summary.tsx';

const TABS = ['overview', 'activity', 'backups', 'history', 'settings'] as const;
const PARENT: [string, string] = ['/tenants', 'Tenants'];
/** For this long, how a transfer ended is shown on every tab. */
const RECENT_MS = 10 * 60_000;

export function TenantView({ tenant: key, tab: asked }: { tenant: string; tab?: string }) {
  const query = useRead('get', [key], { live: ({ pending, failure }) => pending && !failure });
  const { data: tenant, error } = query;
  const tab = oneOf(TABS, asked) ?? 'overview';

  // A domain can be removed, or become another tenant's.
  useEffect(() => {
    if (tenant && tenant.id !== key)
      navigate(tenantHref(tenant.id, asked) + location.search, { replace: true });
  }, [tenant?.id, key]);

  // What the worker has just finished shows in the other lists too.
  const wasPending = useRef(false);
  useEffect(() => {
    if (wasPending.current && !tenant?.pending) void refresh();
    wasPending.current = !!tenant?.pending;
  }, [tenant?.pending]);

  if (isUnknown(error)) return <Gone id={key} />;
  return (
    <Page
      title={tenant?.name ?? 'Tenant'}
      parent={PARENT}
      badge={tenant && <Badges tenant={tenant} />}
      subtitle={tenant?.domains.join() !== tenant?.name && tenant?.domains.join(', ')}
      actions={tenant && <Actions tenant={tenant} />}
    >
      <Loaded query={query}>
        {(tenant) => (
          <>
            <nav class="tabs" aria-label="Tenant">
              {TABS.map((name) => (
                <Link
                  key={name}
                  href={tenantHref(tenant.id, name === 'overview' ? '' : name)}
                  aria-current={name === tab ? 'page' : undefined}
                >
                  {capital(name)}
                </Link>
              ))}
            </nav>
            <Notices tenant={tenant} always={tab === 'overview'} />
            {tab === 'overview' && <Summary tenant={tenant} />}
            {tab === 'activity' && <Queries tenant={tenant} />}
            {tab === 'backups' && <Backups tenant={tenant} />}
            {tab === 'history' && <TenantHistory id={tenant.id} />}
            {tab === 'settings' && <Settings tenant={tenant} />}
          </>
        )}
      </Loaded>
    </Page>
  );
}

const isUnknown = (error: Error | null) => error instanceof Problem && error.code === 'tenant_unknown';

function Gone({ id }: { id: string }) {
  const history = useRead('history', [id, { limit: 1 }], { costly: true });
  return (
    <Page title={id} parent={PARENT}>
      {isUnknown(history.error) ? (
        <Empty icon={SearchX} title="No tenant is registered under this domain or id" />
      ) : (
        <Loaded query={history}>
          {() => (
            <>
              <Notice tone="info">
                <p>This tenant was purged. Only the record of who did what is left.</p>
              </Notice>
              <TenantHistory id={id} />
            </>
          )}
        </Loaded>
      )}
    </Page>
  );
}

const Badges = ({ tenant }: { tenant: TenantDetails }) => (
  <span class="badges" role="status">
    <Status of={tenant.status} />
    {isPending(tenant) && tenant.status !== 'provisioning' && <Badge tone="info">applying</Badge>}
    {tenant.sandbox && <Badge tone="plain">sandbox</Badge>}
    {tenant.adopted && <Badge tone="plain">adopted</Badge>}
  </span>
);

function Actions({ tenant }: { tenant: TenantDetails }) {
  const clusters = useStatus().data?.clusters ?? [];
  const targets = clusters.filter(
    ({ id, closed, databases, capacity }) => id !== tenant.cluster && !closed && databases < capacity,
  );
  if (tenant.status === 'provisioning') return null;
  if (tenant.status === 'deleted')
    return (
      <Ask look="primary" question={() => undelete(tenant)}>
        Undo deletion…
      </Ask>
    );
  const isActive = tenant.status === 'active';
  return (
    <>
      <Ask question={() => clone(tenant)}>Clone…</Ask>
      {targets.length > 0 && <Ask question={() => move(tenant, targets)}>Move…</Ask>}
      <Ask look={isActive ? undefined : 'primary'} question={() => (isActive ? suspend : resume)(tenant)}>
        {isActive ? 'Suspend…' : 'Resume…'}
      </Ask>
    </>
  );
}

function Notices({ tenant, always }: { tenant: TenantDetails; always: boolean }) {
  const { failure, transfer, purgeAt } = tenant;
  const isRunning = transfer?.status === 'running';
  const isRecent = Date.now() - Date.parse(transfer?.finishedAt ?? '') < RECENT_MS;
  return (
    <>
      {failure && isPending(tenant) && (
        <Notice tone="bad">
          <p>
            {failure.message}
            <br />
            <span class="muted">
              The worker first failed <Time at={failure.since} />, and will try again.
            </span>
          </p>
        </Notice>
      )}
      {purgeAt && (
        <Notice tone="warn">
          <p>
            This tenant is deleted. Its data is erased for good on <Time at={purgeAt} exact />.
          </p>
        </Notice>
      )}
      {transfer && (isRunning || isRecent || (always && transfer.status === 'failed')) && (
        <div class="card">
          <Transfer tenant={tenant} transfer={transfer} />
        </div>
      )}
    </>
  );
}
