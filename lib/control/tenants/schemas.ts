import { TenancyError } from '../../model/errors.ts';
import { checkSchemaName } from '../../model/ids.ts';
import type { SchemaRecord } from '../../model/tenant.ts';
import { now } from '../../model/time.ts';
import { record } from '../../registry/commit.ts';
import { keys } from '../../registry/layout.ts';
import { readSchema, removeSchema, schemasOf, schemaWrite } from '../../registry/schemas.ts';
import { changeTenant, getTenant } from '../../registry/tenants.ts';
import type { ControlContext } from '../context.ts';
import { type Page, pageInput, type PageRequest, readPage } from '../paging.ts';
import { parse } from '../validation.ts';
import { requestWork, requireStatus } from './request-work.ts';

export async function addSchema(
  { table }: ControlContext,
  domainOrId: string,
  schemaName: string,
): Promise<SchemaRecord> {
  const name = checkSchemaName(schemaName);
  const schema = { name, pending: true, createdAt: now() };
  let existing: SchemaRecord | undefined;
  // A schema is only ever written together with its tenant, so the tenant's revision catches races on both.
  await changeTenant(table, domainOrId, async (tenant) => {
    requireStatus(tenant, ['provisioning', 'active', 'suspended'], 'be given a schema');
    existing = await readSchema(table, tenant.id, name);
    if (existing) return undefined;
    return {
      ...requestWork(tenant, 'SchemaRequested', { migrationRequested: tenant.revision }, { schema: name }),
      writes: [schemaWrite(tenant.id, schema)],
    };
  });
  return existing ?? schema;
}

export async function cancelSchema(
  { table }: ControlContext,
  domainOrId: string,
  schemaName: string,
): Promise<void> {
  const name = checkSchemaName(schemaName);
  await changeTenant(table, domainOrId, async ({ id, domains }) => {
    const schema = await readSchema(table, id, name);
    if (!schema) return undefined;
    if (schema.pending)
      return {
        set: { dueAt: now() },
        writes: [removeSchema(id, name), record('SchemaCancelled', { id, domains }, { schema: name })],
      };
    throw new TenancyError(
      'state_conflict',
      `Schema ${name} of ${domains[0]} exists. Only a pending one can be cancelled.`,
    );
  });
}

export async function listSchemas(
  { table }: ControlContext,
  domainOrId: string,
  page: PageRequest = {},
): Promise<Page<SchemaRecord>> {
  const request = parse(pageInput, page);
  const { id } = await getTenant(table, domainOrId);
  return readPage<SchemaRecord>(
    table,
    {
      query: schemasOf(id),
      nameOf: ({ name }) => name,
      keyOf: (name) => (/^\w{1,63}$/.test(name) ? keys.schema(id, name) : undefined),
    },
    request,
  );
}
