import { useQuery } from '@tanstack/preact-query';
import {
  Activity,
  ArrowRightLeft,
  Building2,
  History,
  KeyRound,
  LayoutDashboard,
  SearchX,
  Server,
} from 'lucide-preact';
import { useEffect, useErrorBoundary } from 'preact/hooks';
import { Link, Route, Switch, useLocation } from 'wouter-preact';
import { Problem, send } from './admin.ts';
import { useStatus } from './cache.ts';
import { ThemeSwitch } from './theme.tsx';
import { Dialogs } from './ui/ask.tsx';
import { Page } from './ui/page.tsx';
import { Empty, Failed } from './ui/states.tsx';
import { ActivityView } from './views/activity.tsx';
import { concernsOf } from './views/attention.tsx';
import { ClustersView } from './views/clusters.tsx';
import { HistoryView } from './views/history.tsx';
import { OverviewView } from './views/overview.tsx';
import { RolloutView } from './views/rollout.tsx';
import { RolloutsView } from './views/rollouts.tsx';
import { TenantView } from './views/tenant/index.tsx';
import { TenantsView } from './views/tenants.tsx';

const SECTIONS = [
  ['/', 'Overview', LayoutDashboard],
  ['/tenants', 'Tenants', Building2],
  ['/activity', 'Activity', Activity],
  ['/clusters', 'Clusters', Server],
  ['/rollouts', 'Rollouts and moves', ArrowRightLeft],
  ['/history', 'History', History],
] as const;

export function App() {
  const [path, navigate] = useLocation();
  const status = useStatus();
  const fleet = useQuery({ queryKey: ['fleet'], queryFn: () => send<{ host: string }>('GET', '/fleet') });
  const concerns = status.data ? concernsOf(status.data).length : 0;

  useEffect(() => {
    function search(event: KeyboardEvent) {
      const isTyping = (event.target as Element).closest('input, textarea, select, dialog');
      if (event.key !== '/' || isTyping || event.ctrlKey || event.metaKey) return;
      event.preventDefault();
      if (location.pathname !== '/tenants') navigate('/tenants');
      setTimeout(() => document.getElementById('search')?.focus());
    }
    addEventListener('keydown', search);
    return () => removeEventListener('keydown', search);
  }, [navigate]);

  if (status.error instanceof Problem && status.error.code === 'token_invalid') {
    return (
      <main class="locked">
        <h1 class="hidden">tenantdb</h1>
        <Empty icon={KeyRound} title="This tab has no token">
          Open the address that <code>tenantdb console</code> printed in your terminal. Each run has its own.
        </Empty>
      </main>
    );
  }
  return (
    <div class="shell">
      <header class="sidebar">
        <button class="skip" onClick={() => document.querySelector('h1')?.focus()}>
          Skip to the content
        </button>
        <div class="brand">
          <img src="/assets/icon.svg" alt="" width={28} height={28} />
          <div>
            <strong>tenantdb</strong>
            <small title={fleet.data?.host}>{fleet.data?.host ?? '\u00a0'}</small>
          </div>
        </div>
        <nav aria-label="Main">
          {SECTIONS.map(([href, label, Icon]) => (
            <Link
              key={href}
              href={href}
              aria-current={`/${path.split('/')[1]}` === href ? 'page' : undefined}
            >
              <Icon size={16} />
              {label}
              {href === '/' && concerns > 0 && (
                <span class="count">
                  {concerns}
                  <span class="hidden"> need attention</span>
                </span>
              )}
            </Link>
          ))}
        </nav>
        <ThemeSwitch />
      </header>
      <main>
        <Views key={path.split('/', 3).join('/')} />
      </main>
      <Dialogs />
    </div>
  );
}

function Views() {
  const [error, reset] = useErrorBoundary() as [Error | undefined, () => void];
  if (error)
    return (
      <Page title="This view failed">
        <Failed error={error} retry={reset} />
      </Page>
    );
  return (
    <Switch>
      <Route path="/" component={OverviewView} />
      <Route path="/tenants" component={TenantsView} />
      <Route path="/tenants/:tenant/:tab?">{(params) => <TenantView {...params} />}</Route>
      <Route path="/activity" component={ActivityView} />
      <Route path="/clusters" component={ClustersView} />
      <Route path="/rollouts" component={RolloutsView} />
      <Route path="/rollouts/:id">{({ id }) => <RolloutView id={id} />}</Route>
      <Route path="/history" component={HistoryView} />
      <Route>
        <Page title="Not found">
          <Empty icon={SearchX} title="There is nothing at this address">
            <Link href="/">Go to the overview</Link>
          </Empty>
        </Page>
      </Route>
    </Switch>
  );
}
