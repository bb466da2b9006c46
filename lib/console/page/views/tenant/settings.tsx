import type { FleetStatus } from '../../../../control/fleet/status.ts';
import type { TenantDetails } from '../../../../control/tenants/get.ts';
import { limitsText } from '../../../../model/describe.ts';
import type { Metadata } from '../../../../model/route.ts';
import { useAddress } from '../../address.ts';
import { admin } from '../../admin.ts';
import { useRead, useStatus } from '../../cache.ts';
import { Ask, type Question } from '../../ui/ask.tsx';
import { Code, Input } from '../../ui/fields.tsx';
import { Row, Section } from '../../ui/page.tsx';
import { Paged } from '../../ui/table.tsx';
import { Badge } from '../../ui/values.tsx';
import { recover } from './copying.tsx';
import { purge, remove, reset, rotate } from './lifecycle.tsx';

const pretty = (metadata: Metadata = {}) => JSON.stringify(metadata, null, 2);

export function Settings({ tenant }: { tenant: TenantDetails }) {
  const { name, metadata, limits, domains, status, adopted, sandbox } = tenant;
  const [isDeleted, isServed] = [status === 'deleted', status === 'active' || status === 'suspended'];
  const fleet = useStatus().data;
  const button = (
    question: (tenant: TenantDetails, fleet: FleetStatus) => Question,
    label: string,
    look?: 'danger',
  ) =>
    fleet && (
      <Ask look={look} question={() => question(tenant, fleet)}>
        {label}
      </Ask>
    );
  return (
    <>
      <Section title="General">
        <div class="card">
          <Row title="Name" text={name}>
            {!isDeleted && button(rename, 'Rename…')}
          </Row>
          <Row title="Metadata" text={pretty(metadata) === '{}' ? 'None' : <pre>{pretty(metadata)}</pre>}>
            {!isDeleted && button(editMetadata, 'Edit metadata…')}
          </Row>
          {!adopted && (
            <Row
              title="Limits"
              text={
                fleet &&
                `${limitsText({ ...fleet.limits, ...limits })}${limits ? '' : ', as for the whole fleet'}`
              }
            >
              {isServed && button(editLimits, 'Edit limits…')}
            </Row>
          )}
          {isServed && (
            <Row title="Database password" text="It is never shown.">
              {button(rotate, 'Change password…')}
            </Row>
          )}
        </div>
      </Section>
      <Section title="Domains" aside={button(addDomain, 'Add domain…')}>
        <div class="card">
          {domains.map((domain) => (
            <Row key={domain} title={domain}>
              {domains.length > 1 && (
                <Ask look="quiet" question={() => removeDomain(tenant, domain)}>
                  Remove…
                </Ask>
              )}
            </Row>
          ))}
        </div>
      </Section>
      <Section title="Application schemas" aside={!isDeleted && button(addSchema, 'Add schema…')}>
        <Schemas tenant={tenant} />
      </Section>
      <Section title="Danger zone">
        <div class="card">
          {sandbox && isServed && (
            <Row title="Reset" text="Erase what was stored, and fill it from the seed again.">
              {button(reset, 'Reset…', 'danger')}
            </Row>
          )}
          {!adopted && isServed && (
            <Row title="Recover" text="Replace its data with its database on another server.">
              {button(recover, 'Recover…', 'danger')}
            </Row>
          )}
          {isDeleted ? (
            <Row title="Purge" text="Erase it now, with its backups.">
              {button(purge, 'Purge…', 'danger')}
            </Row>
          ) : (
            <Row title="Delete" text="Refuse its requests now, and erase it when the retention period ends.">
              {button(remove, 'Delete…', 'danger')}
            </Row>
          )}
        </div>
      </Section>
    </>
  );
}

function Schemas({ tenant }: { tenant: TenantDetails }) {
  const [{ cursor }] = useAddress();
  return (
    <Paged query={useRead('listSchemas', [tenant.id, { cursor, limit: 20 }], { keep: true })} rows={1}>
      {(items) => (
        <div class="card">
          {items.length === 0 && <p class="row muted">It has none.</p>}
          {items.map(({ name, pending }) => (
            <Row key={name} title={name}>
              {pending && (
                <>
                  <Badge tone="info">pending</Badge>
                  <Ask look="quiet" question={() => cancelSchema(tenant, name)}>
                    Withdraw…
                  </Ask>
                </>
              )}
            </Row>
          ))}
        </div>
      )}
    </Paged>
  );
}

const rename = ({ id, name, domains }: TenantDetails): Question => ({
  title: `Rename ${domains[0]}`,
  text: 'The name is for people. Requests find the tenant by its domains, which stay as they are.',
  fields: <Input name="name" label="Name" defaultValue={name} maxLength={200} required />,
  verb: 'Rename',
  run: ({ name, reason }) => admin.update(id, { name, reason }).then(() => 'Renamed.'),
});

const editMetadata = ({ id, metadata, domains }: TenantDetails): Question => ({
  title: `Metadata of ${domains[0]}`,
  text: 'Handlers read it from tenancy.current(), and see a change within a minute or so. Keep secrets out of it.',
  fields: (
    <Code name="json" label="JSON" hint="An object of up to 4 KB. {} is none." text={pretty(metadata)} />
  ),
  verb: 'Save',
  async run({ json = '', reason }) {
    await admin.update(id, { metadata: JSON.parse(json) as Metadata, reason });
    return 'Saved the metadata.';
  },
});

const editLimits = ({ id, limits, domains }: TenantDetails, fleet: FleetStatus): Question => ({
  title: `Limits of ${domains[0]}`,
  text: "PostgreSQL enforces them. Its idle connections are replaced, and a request over a limit fails. Leave a field empty for the fleet's limit.",
  fields: (
    <div class="pair">
      <Input
        name="connections"
        label="Connections"
        type="number"
        min={1}
        placeholder={String(fleet.limits.connections)}
        defaultValue={limits?.connections}
      />
      <Input
        name="timeout"
        label="Statement time, in ms"
        hint="0 is no limit."
        type="number"
        min={0}
        placeholder={String(fleet.limits.statementTimeoutMs)}
        defaultValue={limits?.statementTimeoutMs}
      />
    </div>
  ),
  verb: 'Set limits',
  async run({ connections, timeout, reason }) {
    const orFleets = (text?: string) => (text === undefined ? null : Number(text));
    await admin.update(id, {
      limits: { connections: orFleets(connections), statementTimeoutMs: orFleets(timeout) },
      reason,
    });
    return 'Stored the limits.';
  },
});

const addDomain = ({ id, domains }: TenantDetails): Question => ({
  title: `Add a domain to ${domains[0]}`,
  text: "Requests that name it will reach this tenant's database.",
  fields: <Input name="domain" label="Domain" required />,
  verb: 'Add domain',
  run: ({ domain = '', reason }) =>
    admin.addDomain(id, domain.trim(), { reason }).then(() => 'Added the domain.'),
});

const removeDomain = ({ id }: TenantDetails, domain: string): Question => ({
  title: `Remove ${domain}?`,
  text: 'Within a minute or so, requests that name it are refused. No other tenant can take it for 15 minutes.',
  verb: 'Remove domain',
  danger: true,
  run: ({ reason }) => admin.removeDomain(id, domain, { reason }).then(() => `Removed ${domain}.`),
});

const addSchema = ({ id, domains }: TenantDetails): Question => ({
  title: `Add a schema to ${domains[0]}`,
  text: 'It is made from the schema migrations. Once it exists, it cannot be removed.',
  fields: <Input name="name" label="Name" hint="Lower-case letters, digits and underscores." required />,
  verb: 'Add schema',
  run: ({ name = '', reason }) =>
    admin.addSchema(id, name.trim(), { reason }).then(() => 'Adding the schema.'),
});

const cancelSchema = ({ id, domains }: TenantDetails, name: string): Question => ({
  title: `Withdraw the schema ${name} of ${domains[0]}?`,
  text: 'The worker stops trying to make it.',
  verb: 'Withdraw',
  run: ({ reason }) => admin.cancelSchema(id, name, { reason }).then(() => `Withdrew ${name}.`),
});
