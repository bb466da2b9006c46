import type { TenantDetails } from '../../control/tenants/get.ts';
import { checkSchemaName } from '../../model/ids.ts';
import type { SchemaRecord } from '../../model/tenant.ts';
import { tenantPath } from '../api/paths.ts';
import { waitForWorker } from '../api/wait.ts';
import { type Define, WAIT_SECONDS } from '../define.ts';
import { CliError } from '../errors.ts';
import { domainOf } from '../tenant-view.ts';
import { moment, styled } from '../terminal/text.ts';

export function schemaCommands(define: Define): void {
  define({
    usage: 'list <tenant>',
    summary: "list a tenant's application schemas",
    examples: ['tenantdb schemas list acme.com'],
    async run({ api, terminal }, tenant: string) {
      const items = await api.list<SchemaRecord>(tenantPath(tenant, 'schemas'));
      const rows = items.map(({ name, pending, createdAt }) => [
        name,
        pending ? styled('yellow', 'pending') : styled('green', 'ready'),
        moment(createdAt),
      ]);
      terminal.result({ items }, () => [
        rows.length > 0
          ? { head: ['SCHEMA', 'STATUS', 'CREATED'], rows }
          : `${tenant} has no application schemas.`,
      ]);
    },
  });

  define({
    usage: 'add <tenant> <name>',
    recorded: true,
    summary: 'create an application schema from the schema migrations',
    waitsSeconds: WAIT_SECONDS,
    examples: ['tenantdb schemas add acme.com leeds'],
    async run(session, domainOrId: string, name: string) {
      const { api, terminal, flags } = session;
      const path = tenantPath(domainOrId, 'schemas', checkSchemaName(name));
      const schema = await api.send<SchemaRecord>('PUT', path);
      if (!schema.pending)
        return terminal.result(schema, () => [`${domainOrId} has the schema ${name} already.`]);
      if (!flags.wait) {
        return terminal.result(schema, () => [
          `Requested. Follow it with: tenantdb schemas list ${domainOrId}`,
        ]);
      }
      const tenant = await api.get<TenantDetails>(tenantPath(domainOrId));
      await waitForWorker(session, tenant, {
        advice: `To give it up: tenantdb schemas cancel ${domainOf(tenant)} ${name}`,
      });
      // A tenant also stops being pending when the schema is cancelled, or the tenant deleted.
      const schemas = await api.list<SchemaRecord>(tenantPath(tenant.id, 'schemas'));
      const made = schemas.find((other) => other.name === name && !other.pending);
      if (!made) throw new CliError('work_failed', `The schema ${name} was called off before it was made.`);
      terminal.result(made, () => [`Added the schema ${name} to ${domainOf(tenant)}.`]);
    },
  });

  define({
    usage: 'cancel <tenant> <name>',
    recorded: true,
    summary: 'give up a schema that could not be created',
    details: 'One that exists is never removed.',
    examples: ['tenantdb schemas cancel acme.com leeds'],
    async run({ api, terminal }, tenant: string, name: string) {
      await api.send('DELETE', tenantPath(tenant, 'schemas', checkSchemaName(name)));
      terminal.result({ name }, () => [`${tenant} no longer waits for a schema ${name}.`]);
    },
  });
}
