import { Archive } from 'lucide-preact';
import type { BackupDetails } from '../../../../control/backups/get.ts';
import type { TenantDetails } from '../../../../control/tenants/get.ts';
import { bytes } from '../../../../model/describe.ts';
import { useAddress } from '../../address.ts';
import { admin } from '../../admin.ts';
import { useRead } from '../../cache.ts';
import { Ask, type Question } from '../../ui/ask.tsx';
import { Empty } from '../../ui/states.tsx';
import { Paged, Table } from '../../ui/table.tsx';
import { exactTime, Status, Time } from '../../ui/values.tsx';
import { clone } from './copying.tsx';

const ORIGINS: Record<BackupDetails['origin'], string> = {
  requested: 'On request',
  scheduled: 'On schedule',
  undo: 'What a restore replaced',
  clone: 'For a clone',
  recover: 'From another server',
  found: 'Found in the bucket',
};

export function Backups({ tenant }: { tenant: TenantDetails }) {
  const [{ cursor }] = useAddress();
  const backups = useRead('listBackups', [tenant.id, { cursor, limit: 50 }], {
    keep: true,
    live: ({ items }) => items.some(({ status }) => status === 'running'),
  });
  const canBeReplaced = !tenant.adopted && (tenant.status === 'active' || tenant.status === 'suspended');
  const actions = (backup: BackupDetails) => (
    <>
      {backup.status === 'ready' && (
        <>
          {canBeReplaced && (
            <Ask look="quiet" question={() => restore(tenant, backup)}>
              Restore…
            </Ask>
          )}
          <Ask look="quiet" question={() => clone(tenant, backup)}>
            Clone…
          </Ask>
          <Ask look="quiet" question={() => verify(tenant, backup)}>
            Verify…
          </Ask>
        </>
      )}
      <Ask look="quiet" question={() => remove(tenant, backup)}>
        Delete…
      </Ask>
    </>
  );
  return (
    <>
      <div class="toolbar">
        <span class="muted grow">
          For a file of plain SQL, run <code>tenantdb tenants export {tenant.domains[0]} --output FILE</code>
        </span>
        <Ask look="primary" question={() => create(tenant)}>
          Back up now…
        </Ask>
      </div>
      <Paged query={backups}>
        {(items) =>
          items.length === 0 ? (
            <Empty icon={Archive} title="No backups">
              Take one now, or give <code>backups</code> a schedule in your CDK app.
            </Empty>
          ) : (
            <Table
              label="Backups"
              items={items}
              keyOf={({ id }) => id}
              columns={[
                {
                  title: 'Taken',
                  kind: 'fit',
                  cell: ({ id, createdAt }) => (
                    <>
                      <Time at={createdAt} exact />
                      <br />
                      <small class="muted">
                        <code>{id}</code>
                      </small>
                    </>
                  ),
                },
                { title: 'Status', kind: 'fit', cell: ({ status }) => <Status of={status} /> },
                { title: 'Details', cell: (backup) => <Details backup={backup} /> },
                {
                  title: 'Size',
                  kind: 'figure',
                  cell: ({ sizeBytes }) => (sizeBytes === undefined ? '–' : bytes(sizeBytes)),
                },
                { title: 'Actions', kind: 'actions', cell: actions },
              ]}
            />
          )
        }
      </Paged>
    </>
  );
}

const Details = ({ backup: { origin, schemaVersion, failure, verification } }: { backup: BackupDetails }) => (
  <>
    {ORIGINS[origin]}
    {verification?.status === 'passed' && (
      <span class="good">
        , verified <Time at={verification.at} />
      </span>
    )}
    <br />
    <small class="muted">{schemaVersion}</small>
    {failure && <p class="bad">{failure.message}</p>}
    {verification?.status === 'failed' && <p class="bad">Its drill failed: {verification.message}</p>}
  </>
);

const create = ({ id, domains: [domain] }: TenantDetails): Question => ({
  title: `Back up ${domain}?`,
  text: 'It is served as usual meanwhile.',
  verb: 'Back up',
  run: ({ reason }) => admin.createBackup(id, { reason }).then(() => `Backing up ${domain}.`),
});

const restore = ({ id, domains: [domain] }: TenantDetails, backup: BackupDetails): Question => ({
  title: `Restore ${domain}?`,
  text: `All its data is replaced with the backup from ${exactTime(backup.createdAt)}, so it loses whatever was written since. What is replaced is kept as another backup.`,
  verb: 'Restore',
  danger: true,
  typed: domain,
  run: ({ reason }) => admin.restoreBackup(id, backup.id, { reason }).then(() => `Restoring ${domain}.`),
});

const verify = ({ id, domains }: TenantDetails, backup: BackupDetails): Question => ({
  title: `Verify this backup of ${domains[0]}?`,
  text: `The backup from ${exactTime(backup.createdAt)} is restored into a scratch database, which is then dropped. This is called a drill. The tenant is not touched.`,
  verb: 'Verify',
  run: ({ reason }) => admin.verifyBackup(id, backup.id, { reason }).then(() => 'Verifying the backup.'),
});

const remove = ({ id, domains: [domain] }: TenantDetails, backup: BackupDetails): Question => ({
  title: `Delete this backup of ${domain}?`,
  text: `The backup from ${exactTime(backup.createdAt)} is erased.${backup.origin === 'undo' ? ' It is the only copy of what a restore replaced.' : ''} This cannot be undone.`,
  verb: 'Delete backup',
  danger: true,
  typed: domain,
  run: ({ reason }) => admin.deleteBackup(id, backup.id, { reason }).then(() => 'Deleted the backup.'),
});
