import { ArrowRightLeft, Layers } from 'lucide-preact';
import { useEffect } from 'preact/hooks';
import { Link, useLocation } from 'wouter-preact';
import type { FleetStatus } from '../../../control/fleet/status.ts';
import type { RolloutProgress } from '../../../control/rollouts/progress.ts';
import { changeText } from '../../../model/describe.ts';
import type { Change } from '../../../model/history.ts';
import { useAddress } from '../address.ts';
import { admin } from '../admin.ts';
import { useRead, useStatus } from '../cache.ts';
import { Ask, type Question } from '../ui/ask.tsx';
import { Check } from '../ui/fields.tsx';
import { Page, Row, Section } from '../ui/page.tsx';
import { Empty, Loaded } from '../ui/states.tsx';
import { Paged, Table } from '../ui/table.tsx';
import { Bar, number, Status, TenantLink, Time } from '../ui/values.tsx';
import { Transfer } from './transfer.tsx';

/** Each is read every second, and the admin API allows 100 calls in that time. */
const MAX_FOLLOWED = 10;

export const kindOf = ({ task, dryRun }: RolloutProgress) =>
  task === 'drift'
    ? 'Drift check'
    : task === 'repair'
      ? dryRun
        ? 'Preview of a repair'
        : 'Repair'
      : dryRun
        ? 'Dry run'
        : 'Rollout';

export const progressText = ({ done, failed, total }: RolloutProgress) =>
  total === undefined
    ? 'Counting the databases'
    : `${number(done)} of ${number(total)} done${failed > 0 ? `, ${number(failed)} failed` : ''}`;

export function RolloutsView() {
  const [{ cursor }] = useAddress();
  const status = useStatus({ live: true });
  const rollouts = useRead('listRollouts', [{ cursor, limit: 10 }], {
    keep: true,
    live: ({ items }) => items.some((rollout) => rollout.status === 'running'),
  });
  const ended = useRead('fleetHistory', [{ type: 'TransferFinished', limit: 10 }], { costly: true });
  // That list can take many reads. A drain ends a move every few seconds, so it waits for the last one.
  const isQuiet = status.data?.transfers.length === 0;
  useEffect(() => void (isQuiet && ended.refetch({ cancelRefetch: false })), [isQuiet]);

  return (
    <Page title="Rollouts and moves" actions={<Starters />}>
      <Section title="Under way">
        <Loaded query={status} rows={2}>
          {(status) => <UnderWay status={status} />}
        </Loaded>
      </Section>
      <Section title="Rollouts">
        <Paged query={rollouts}>
          {(items) =>
            items.length === 0 ? (
              <Empty icon={Layers} title="No rollouts">
                Each deployment starts one. They are kept for 90 days.
              </Empty>
            ) : (
              <Table
                label="Rollouts"
                items={items}
                keyOf={({ id }) => id}
                columns={[
                  {
                    title: 'What',
                    cell: (rollout) => (
                      <Link href={`/rollouts/${rollout.id}`}>
                        {kindOf(rollout)} <span class="muted">{rollout.schemaVersion}</span>
                      </Link>
                    ),
                  },
                  { title: 'Status', kind: 'fit', cell: (rollout) => <Status of={rollout.status} /> },
                  {
                    title: 'Databases',
                    kind: 'fit',
                    cell: (rollout) =>
                      rollout.total || rollout.status === 'running' ? (
                        progressText(rollout)
                      ) : (
                        <span class="muted">none</span>
                      ),
                  },
                  {
                    title: 'Began',
                    kind: 'figure',
                    cell: ({ createdAt }) => (
                      <span class="muted">
                        <Time at={createdAt} />
                      </span>
                    ),
                  },
                ]}
              />
            )
          }
        </Paged>
      </Section>
      <Section
        title="Moves and restores that have ended"
        aside={<Link href="/history?type=TransferFinished">See all</Link>}
      >
        <Loaded query={ended} rows={2}>
          {({ items }) =>
            items.length === 0 ? (
              <Empty icon={ArrowRightLeft} title="None so far">
                Move or restore a tenant from its own page.
              </Empty>
            ) : (
              <Table
                label="Moves and restores"
                items={items}
                keyOf={({ tenantId, occurredAt }) => `${tenantId} ${occurredAt}`}
                columns={[
                  {
                    title: 'Tenant',
                    kind: 'fit',
                    cell: ({ tenantId = '', domain }) => <TenantLink id={tenantId} domain={domain} />,
                  },
                  {
                    title: 'Outcome',
                    cell: (change) =>
                      change.details?.status === 'failed' ? <Failure change={change} /> : changeText(change),
                  },
                  {
                    title: 'Ended',
                    kind: 'figure',
                    cell: ({ occurredAt }) => (
                      <span class="muted">
                        <Time at={occurredAt} />
                      </span>
                    ),
                  },
                ]}
              />
            )
          }
        </Loaded>
      </Section>
    </Page>
  );
}

/** The cause can quote a tenant's rows, so the history leaves it out. The tenant has it until its next transfer. */
function Failure({ change }: { change: Change }) {
  const { transfer } = useRead('get', [change.tenantId ?? ''], { costly: true }).data ?? {};
  return (
    <span class="bad">
      {changeText(change)}
      {transfer && transfer.id === change.details?.transferId && `: ${transfer.message}`}
    </span>
  );
}

export function UnderWay({ status: { rollout, transfers } }: { status: FleetStatus }) {
  const migrating = rollout?.status === 'running' && rollout;
  return (
    <div class="card">
      {migrating && (
        <Row
          title={
            <Link href={`/rollouts/${migrating.id}`}>
              Rollout {migrating.schemaVersion && `of ${migrating.schemaVersion}`}
            </Link>
          }
          text={
            <>
              {progressText(migrating)}
              <Bar
                label="Progress of the rollout"
                value={migrating.done + migrating.failed}
                of={migrating.total}
              />
            </>
          }
        >
          <span class="muted">
            began <Time at={migrating.createdAt} />
          </span>
        </Row>
      )}
      {transfers.slice(0, MAX_FOLLOWED).map(({ tenantId }) => (
        <Followed key={tenantId} id={tenantId} />
      ))}
      {transfers.length > MAX_FOLLOWED && (
        <p class="row muted">And {transfers.length - MAX_FOLLOWED} more.</p>
      )}
      {!migrating && transfers.length === 0 && (
        <p class="row muted">No rollout, move or restore is running.</p>
      )}
    </div>
  );
}

function Followed({ id }: { id: string }) {
  const { data: tenant, error } = useRead('get', [id], { live: () => true });
  if (!tenant?.transfer) return <p class="row muted">{error?.message ?? 'Loading…'}</p>;
  return <Transfer tenant={tenant} transfer={tenant.transfer} linked />;
}

function Starters() {
  const [, navigate] = useLocation();
  const follow =
    (done: string) =>
    ({ id }: { id: string }) => (navigate(`/rollouts/${id}`), done);
  const migrate = (): Question => ({
    title: 'Migrate every database?',
    text: 'Each gets the migrations that it lacks, from the files that were last deployed. It stops once more than 3 have failed.',
    fields: <Check name="dryRun" label="Dry run" hint="Only report what would run where." />,
    verb: 'Start rollout',
    run: ({ dryRun, reason }) => admin.startRollout({ dryRun: !!dryRun, reason }).then(follow('Started.')),
  });
  const drift = (): Question => ({
    title: 'Check every database for drift?',
    text: 'Each is compared with one that is made afresh from the migrations. Nothing is changed.',
    verb: 'Check',
    unrecorded: true,
    run: () => admin.checkDrift().then(follow('Checking.')),
  });
  return (
    <>
      <Ask question={drift}>Check for drift…</Ask>
      <Ask look="primary" question={migrate}>
        Start a rollout…
      </Ask>
    </>
  );
}
