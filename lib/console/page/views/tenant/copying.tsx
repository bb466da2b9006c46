import { navigate } from 'wouter-preact/use-browser-location';
import type { BackupDetails } from '../../../../control/backups/get.ts';
import type { ClusterDetails } from '../../../../control/fleet/clusters.ts';
import type { TenantDetails } from '../../../../control/tenants/get.ts';
import { tenantHref } from '../../address.ts';
import { admin } from '../../admin.ts';
import type { Question } from '../../ui/ask.tsx';
import { Check, Choice, Input } from '../../ui/fields.tsx';
import { exactTime, number } from '../../ui/values.tsx';
import { NewTenantFields } from '../tenants.tsx';

export const clone = ({ id, domains }: TenantDetails, backup?: BackupDetails): Question => ({
  title: `Clone ${domains[0]}?`,
  text: `A new tenant gets a copy of its data, as ${backup ? `it was on ${exactTime(backup.createdAt)}` : 'it is now'}. Whoever can use the new tenant can read that data.`,
  fields: <NewTenantFields />,
  verb: 'Clone',
  async run({ domain = '', name, cluster, sandbox, reason }) {
    const copy = await admin.clone(id, {
      domain,
      name,
      cluster,
      sandbox: !!sandbox,
      backup: backup?.id,
      reason,
    });
    navigate(tenantHref(copy.id));
    return `Cloning to ${copy.domains[0]}.`;
  },
});

export const move = (
  { id, domains: [domain], adopted }: TenantDetails,
  targets: ClusterDetails[],
): Question => ({
  title: `Move ${domain} to another cluster?`,
  text: adopted
    ? 'Its database is adopted, so every row is copied while its requests wait. Stop every other writer first, or what they write is left behind. Its login is then shut out of the adopted database.'
    : 'It is served while its data is copied. Its requests then wait for about a second, while it is switched over.',
  danger: adopted,
  typed: adopted ? domain : undefined,
  fields: (
    <>
      <Choice
        name="cluster"
        label="Cluster"
        choices={targets.map(({ id, databases, capacity }) => [
          id,
          `${id} (${number(databases)} of ${number(capacity)} databases)`,
        ])}
      />
      <Check
        name="dryRun"
        label="Dry run"
        hint="Only find out how it would go, and how long the pause would be."
      />
      <Check
        name="allowPause"
        label="Allow a long pause"
        hint="Go ahead even if requests fail while data that cannot be replicated is copied."
      />
    </>
  ),
  verb: 'Move',
  run: ({ cluster = '', dryRun, allowPause, reason }) =>
    admin
      .move(id, { cluster, dryRun: !!dryRun, allowPause: !!allowPause, reason })
      .then(() => (dryRun ? 'Planning the move.' : `Moving ${domain} to ${cluster}.`)),
});

export const recover = ({ id, domains: [domain] }: TenantDetails): Question => ({
  title: `Recover ${domain} from another server?`,
  text: 'All its data is replaced with its database there, such as on a cluster restored to a point in time. What is replaced is kept as a backup.',
  fields: (
    <>
      <div class="pair">
        <Input name="host" label="Host" required />
        <Input name="port" label="Port" type="number" placeholder="5432" />
        <Input name="user" label="Its admin" required />
        <Input name="password" label="Password" type="password" required />
      </div>
      <Check name="tls" label="Use TLS, and verify the certificate" on />
    </>
  ),
  verb: 'Recover',
  danger: true,
  typed: domain,
  run: ({ host = '', port = '5432', user = '', password = '', tls, reason }) =>
    admin
      .recover(id, { host, port: Number(port), user, password, tls: !!tls, reason })
      .then(() => `Recovering ${domain}.`),
});
