import { History } from 'lucide-preact';
import { actorText, changeText } from '../../../model/describe.ts';
import type { Change, ChangeType } from '../../../model/history.ts';
import { useAddress } from '../address.ts';
import { useRead } from '../cache.ts';
import { Page } from '../ui/page.tsx';
import { Empty, Loaded } from '../ui/states.tsx';
import { Pager, Table } from '../ui/table.tsx';
import { TenantLink, Time } from '../ui/values.tsx';

const TYPES: [ChangeType, string][] = [
  ['TenantRegistered', 'Registrations'],
  ['TenantUpdated', 'Names, metadata and limits'],
  ['TenantSuspended', 'Suspensions'],
  ['TenantDeleted', 'Deletions'],
  ['TenantPurged', 'Purges'],
  ['TransferRequested', 'Restores and moves requested'],
  ['TransferFinished', 'Restores and moves ended'],
  ['StatementsRequested', 'Looks at statements'],
  ['RolloutStarted', 'Rollouts'],
];

export function HistoryView() {
  const [{ cursor, type = '' }, change] = useAddress();
  const history = useRead('fleetHistory', [{ cursor, type: type as ChangeType, limit: 50 }], {
    keep: true,
    costly: type !== '',
  });
  const filter = (
    <select
      aria-label="Kind of change"
      value={type}
      onChange={(event) => change({ type: event.currentTarget.value })}
    >
      <option value="">All changes</option>
      {TYPES.map(([value, label]) => (
        <option key={value} value={value}>
          {label}
        </option>
      ))}
    </select>
  );
  return (
    <Page title="History" subtitle="Who changed what, and why." actions={filter}>
      <Loaded query={history} rows={8}>
        {({ items, cursor: next }) => (
          <>
            <Changes changes={items} ofFleet />
            <Pager next={next} />
          </>
        )}
      </Loaded>
    </Page>
  );
}

export function TenantHistory({ id }: { id: string }) {
  const [{ cursor }] = useAddress();
  return (
    <Loaded query={useRead('history', [id, { cursor, limit: 50 }], { keep: true })}>
      {({ items, cursor: next }) => (
        <>
          <Changes changes={items} />
          <Pager next={next} />
        </>
      )}
    </Loaded>
  );
}

export function Changes({
  changes,
  ofFleet = false,
  brief = false,
}: {
  changes: Change[];
  ofFleet?: boolean;
  brief?: boolean;
}) {
  if (changes.length === 0) return <Empty icon={History} title="No changes are recorded" />;
  return (
    <Table
      label="Changes"
      items={changes}
      keyOf={(_, index) => index}
      columns={[
        {
          title: 'When',
          kind: 'fit',
          cell: ({ occurredAt }) => (
            <span class="muted">
              <Time at={occurredAt} exact={!brief} />
            </span>
          ),
        },
        ofFleet && {
          title: 'Tenant',
          kind: 'fit',
          cell: ({ tenantId, domain }) =>
            tenantId ? (
              <TenantLink id={tenantId} domain={domain} tab="history" />
            ) : (
              <span class="muted">Fleet</span>
            ),
        },
        {
          title: 'Change',
          cell: (change) => (
            <>
              {changeText(change)}
              {change.reason && <q class="reason">{change.reason}</q>}
            </>
          ),
        },
        {
          title: 'By',
          kind: 'fit',
          cell: ({ actor }) => (
            <span class={actor === 'worker' ? 'muted' : undefined} title={actor}>
              {actorText(actor)}
            </span>
          ),
        },
      ]}
    />
  );
}
