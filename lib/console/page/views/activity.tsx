import { useQuery } from '@tanstack/preact-query';
import { Coffee, Eye, RefreshCw } from 'lucide-preact';
import { useState } from 'preact/hooks';
import type { TenantDetails } from '../../../control/tenants/get.ts';
import type { Activity, RunningQuery } from '../../../model/activity.ts';
import { CANCELLATION_TEXTS, duration } from '../../../model/describe.ts';
import { useAddress } from '../address.ts';
import { admin } from '../admin.ts';
import { useStatus } from '../cache.ts';
import { Ask, type Question } from '../ui/ask.tsx';
import { Filter } from '../ui/fields.tsx';
import { Page } from '../ui/page.tsx';
import { Empty, Loaded, Notice } from '../ui/states.tsx';
import { Table } from '../ui/table.tsx';
import { Badge, TenantLink, Time } from '../ui/values.tsx';

export function ActivityView() {
  const [{ cluster }, change] = useAddress();
  const clusters = useStatus().data?.clusters.map(({ id }) => id) ?? [];
  return (
    <Page
      title="Activity"
      subtitle="What is running or blocked now. A tenant's own page can show the text of its statements."
      actions={
        <Filter
          label="Cluster"
          all="Every cluster"
          value={cluster}
          choices={clusters}
          choose={(cluster) => change({ cluster })}
        />
      }
    >
      <Queries cluster={cluster} />
    </Page>
  );
}

/** Each look is work for the worker, so it is repeated only on request. */
export function Queries({ tenant, cluster }: { tenant?: TenantDetails; cluster?: string }) {
  const look = useQuery({
    queryKey: ['activity', tenant?.id, cluster],
    queryFn: () => admin.activity({ tenant: tenant?.id, cluster }),
    refetchOnWindowFocus: false,
    gcTime: 0,
  });
  const [revealed, setRevealed] = useState<Activity>();
  function lookAgain() {
    setRevealed(undefined);
    void look.refetch({ cancelRefetch: false });
  }

  const reveal = ({ id, domains }: TenantDetails): Question => ({
    title: `Show the statements of ${domains[0]}?`,
    text: "A statement can hold the tenant's data. Its history will record that you asked.",
    verb: 'Show statements',
    async run({ reason }) {
      setRevealed(await admin.activity({ tenant: id, statements: true, reason }));
      return 'The statements are shown until you refresh.';
    },
  });
  const cancel = ({ id, tenantId, domain, pid, state }: RunningQuery): Question => ({
    title: `Cancel query ${pid} of ${domain ?? tenantId}?`,
    text:
      state === 'idle in transaction'
        ? 'Its connection is closed, its transaction is rolled back, and the request that holds it fails.'
        : 'The statement fails, and its transaction is rolled back.',
    verb: 'Cancel query',
    danger: true,
    async run({ reason }) {
      const { outcome } = await admin.cancelQuery(tenantId, id, { reason });
      lookAgain();
      return CANCELLATION_TEXTS[outcome];
    },
  });

  return (
    <Loaded query={look}>
      {(plain) => {
        const { takenAt, queries, more, problems } = revealed ?? plain;
        return (
          <>
            <div class="toolbar">
              <span class="muted grow">
                As of <Time at={takenAt} exact />
                {more > 0 && `. ${more} more are not listed.`}
              </span>
              {tenant && !revealed && queries.length > 0 && (
                <Ask question={() => reveal(tenant)}>
                  <Eye size={14} />
                  Show statements…
                </Ask>
              )}
              <button onClick={lookAgain}>
                <RefreshCw size={14} class={look.isFetching ? 'spins' : undefined} />
                Refresh
              </button>
            </div>
            {problems.map(({ cluster, message }) => (
              <Notice key={cluster} tone="bad">
                <p>
                  Cluster {cluster}: {message}
                </p>
              </Notice>
            ))}
            {queries.length === 0 ? (
              <Empty icon={Coffee} title="Nothing is running">
                No statement is under way, and no transaction is open
                {problems.length > 0 && ' on the clusters that answered'}.
              </Empty>
            ) : (
              <Table
                label="Queries"
                items={queries}
                keyOf={({ cluster, id }) => `${cluster} ${id}`}
                columns={[
                  !tenant && {
                    title: 'Tenant',
                    cell: ({ tenantId, domain }) => (
                      <TenantLink id={tenantId} domain={domain} tab="activity" />
                    ),
                  },
                  {
                    title: 'Session',
                    kind: 'fit',
                    cell: ({ pid, by }) => (
                      <>
                        <code>{pid}</code>{' '}
                        {by !== 'app' && <span class="muted">{by === 'other' ? 'not the app' : by}</span>}
                      </>
                    ),
                  },
                  {
                    title: 'State',
                    kind: revealed && 'fit',
                    cell: (query) => <State query={query} among={queries} />,
                  },
                  !!revealed && {
                    title: 'Statement',
                    cell: ({ statement }) => <pre>{statement ?? '–'}</pre>,
                  },
                  { title: 'For', kind: 'figure', cell: ({ seconds }) => duration(seconds * 1000) },
                  {
                    title: 'Transaction',
                    kind: 'figure',
                    cell: ({ transactionSeconds }) => duration(transactionSeconds * 1000),
                  },
                  {
                    title: 'Actions',
                    kind: 'actions',
                    cell: (query) =>
                      query.by === 'app' && (
                        <Ask look="quiet" question={() => cancel(query)}>
                          Cancel…
                        </Ask>
                      ),
                  },
                ]}
              />
            )}
          </>
        );
      }}
    </Loaded>
  );
}

function State({
  query: { state, blockedBy, pid, cluster },
  among,
}: {
  query: RunningQuery;
  among: RunningQuery[];
}) {
  const blocked = among.filter((other) => other.cluster === cluster && other.blockedBy.includes(pid)).length;
  const remarks = [state === 'blocked' && `by ${blockedBy.join(', ')}`, blocked > 0 && `blocks ${blocked}`];
  return (
    <>
      <Badge tone={({ running: 'info', blocked: 'bad', 'idle in transaction': 'warn' } as const)[state]}>
        {state}
      </Badge>{' '}
      <span class="muted">{remarks.filter(Boolean).join(', ')}</span>
    </>
  );
}
