import { History } from 'lucide-preact';
import { actorText, changeText } from '../../../model/describe.ts';
import type { Change, ChangeType } from '../../../model/history.ts';
import { useAddress } from '../address.ts';
import { useRead } from '../cache.ts';
import { Filter } from '../ui/fields.tsx';
import { Page } from '../ui/page.tsx';
import { Empty } from '../ui/states.tsx';
import { Paged, Table } from '../ui/table.tsx';
import { TenantLink, Time } from '../ui/values.tsx';

const TYPES = {
  TenantRegistered: 'Registrations',
  TenantUpdated: 'Names, metadata and limits',
  TenantSuspended: 'Suspensions',
  TenantDeleted: 'Deletions',
  TenantPurged: 'Purges',
  TransferRequested: 'Restores and moves requested',
  TransferFinished: 'Restores and moves ended',
  StatementsRequested: 'Looks at statements',
  RolloutStarted: 'Rollouts',
} satisfies Partial<Record<ChangeType, string>>;

export function HistoryView() {
  const [{ cursor, type = '' }, change] = useAddress();
  const history = useRead('fleetHistory', [{ cursor, type: type as ChangeType, limit: 50 }], {
    keep: true,
    costly: type !== '',
  });
  const filter = (
    <Filter
      label="Kind of change"
      all="All changes"
      value={type}
      choices={Object.keys(TYPES)}
      texts={TYPES}
      choose={(type) => change({ type })}
    />
  );
  return (
    <Page title="History" subtitle="Who changed what, and why." actions={filter}>
      <Paged query={history} rows={8}>
        {(items) => <Changes changes={items} ofFleet />}
      </Paged>
    </Page>
  );
}

export function TenantHistory({ id }: { id: string }) {
  const [{ cursor }] = useAddress();
  return (
    <Paged query={useRead('history', [id, { cursor, limit: 50 }], { keep: true })}>
      {(items) => <Changes changes={items} />}
    </Paged>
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
