import type { Rollout, RolloutDatabase } from '../../../control/rollouts/get.ts';
import { useAddress } from '../address.ts';
import { useRead } from '../cache.ts';
import { Facts, Page, Section } from '../ui/page.tsx';
import { Loaded, Notice } from '../ui/states.tsx';
import { Pager, Table } from '../ui/table.tsx';
import { Bar, Status, TenantLink, Time } from '../ui/values.tsx';
import { kindOf, progressText } from './rollouts.tsx';

export function RolloutView({ id }: { id: string }) {
  const [{ cursor }] = useAddress();
  const query = useRead('getRollout', [id, { cursor, limit: 50 }], {
    keep: true,
    live: ({ status }) => status === 'running',
  });
  const { data } = query;
  return (
    <Page
      title={data ? kindOf(data) : 'Rollout'}
      parent={['/rollouts', 'Rollouts and moves']}
      badge={data && <Status of={data.status} />}
    >
      <Loaded query={query}>{(rollout) => <Report rollout={rollout} />}</Loaded>
    </Page>
  );
}

const inSchema = ({ schema, migration }: { schema: string; migration: string }) =>
  `${migration}${schema !== 'public' ? ` in ${schema}` : ''}`;

function Report({ rollout }: { rollout: Rollout }) {
  const { id, status, error, schemaVersion, createdAt, updatedAt, done, failed, total, cursor } = rollout;
  const { failures, warnings, planned, repairs, drifted } = rollout;
  const isRunning = status === 'running';
  return (
    <>
      {error && (
        <Notice tone="bad">
          <p>{error}</p>
        </Notice>
      )}
      <div class="card">
        <div class="row">
          <div class="grow">
            <strong role="status">
              {total || isRunning ? progressText(rollout) : 'No database was visited'}
            </strong>
            {(isRunning || !!total) && (
              <Bar
                label="Progress"
                value={done + failed}
                of={total}
                tone={failed > 0 ? 'bad' : isRunning ? 'info' : 'good'}
              />
            )}
          </div>
        </div>
        <Facts
          facts={{
            'Up to': schemaVersion,
            Began: <Time at={createdAt} exact />,
            Ended: !isRunning && <Time at={updatedAt} exact />,
            Id: <code>{id}</code>,
          }}
        />
      </div>
      <Findings
        title="Failures"
        items={failures}
        lines={({ schema, message }) => [
          schema && schema !== 'public' ? `In the schema ${schema}: ${message}` : message,
        ]}
      />
      <Findings
        title="Drift"
        items={drifted}
        lines={({ differences }) => differences.map(({ change, kind, name }) => `${change} ${kind} ${name}`)}
      />
      <Findings
        title="Migrations to run"
        items={planned}
        lines={({ migrations }) => migrations.map(inSchema)}
      />
      <Findings title="Repairs" items={repairs} lines={({ changes }) => changes.map(inSchema)} />
      <Findings title="Warnings" items={warnings} lines={({ messages }) => messages} />
      {status === 'succeeded' && rollout.task === 'drift' && drifted.length === 0 && !cursor && (
        <p class="muted">No database differs from a fresh one.</p>
      )}
      <Pager next={cursor} />
    </>
  );
}

function Findings<Item extends RolloutDatabase & { more?: number }>({
  title,
  items,
  lines,
}: {
  title: string;
  items: Item[];
  lines: (item: Item) => string[];
}) {
  if (items.length === 0) return null;
  return (
    <Section title={title}>
      <Table
        label={title}
        items={items}
        keyOf={({ database }, index) => `${database} ${index}`}
        columns={[
          {
            title: 'Tenant',
            kind: 'fit',
            cell: ({ tenantId, domain }) =>
              tenantId ? <TenantLink id={tenantId} domain={domain} /> : <span class="muted">A spare</span>,
          },
          { title: 'Cluster', kind: 'fit', cell: ({ cluster }) => cluster ?? '–' },
          {
            title: 'Details',
            cell: (item) =>
              [...lines(item), ...(item.more ? [`And ${item.more} more.`] : [])].map((line) => (
                <div>{line}</div>
              )),
          },
        ]}
      />
    </Section>
  );
}
