import { tenantEvent } from '../../model/events.ts';
import type { SchemaRecord, TenantRecord } from '../../model/tenant.ts';
import { MigrationFailed } from '../../postgres/errors.ts';
import type { Target } from '../../postgres/migrate.ts';
import { collect } from '../../registry/collect.ts';
import { allSchemas, readSchema, schemaWrite } from '../../registry/schemas.ts';
import { changeTenant } from '../../registry/tenants.ts';
import type { WorkerContext } from '../context.ts';
import { migrateWithSettings } from '../migrate.ts';
import { currentRelease, recordMigrated } from '../release.ts';
import { relistSchemas } from './relist-schemas.ts';

/** Brings a tenant up to the current release and creates its pending schemas. */
export async function catchUp(
  context: WorkerContext,
  { id, migrationRequested, schemasOutdated }: TenantRecord,
  target: Target,
) {
  const { table } = context;
  const release = await currentRelease(context);
  if (schemasOutdated) await relistSchemas(context, id, target);
  const migrated = await migrateWithSettings(context, target, release, { tenantId: id });

  // One at a time, so that a schema that cannot be made holds up no other.
  const failures: MigrationFailed[] = [];
  for (const schema of (await collect(allSchemas(table, id))).filter(({ pending }) => pending)) {
    try {
      await migrateWithSettings(context, target, release, { tenantId: id, addSchemas: [schema.name] });
      await recordSchema(context, id, schema);
    } catch (error) {
      if (!(error instanceof MigrationFailed)) throw error;
      failures.push(error);
    }
  }
  await recordMigrated(context, id, release, migrated, (tenant) => ({
    set:
      failures.length === 0 && tenant.migrationRequested === migrationRequested
        ? { migrationRequested: undefined, ...(tenant.adopted && { lost: undefined }) }
        : {},
  }));
  if (failures[0]) throw failures[0];
}

async function recordSchema({ table, log }: WorkerContext, id: string, schema: SchemaRecord): Promise<void> {
  await changeTenant(table, id, async (tenant) => {
    if (tenant.deletion?.purging || (await readSchema(table, id, schema.name))?.pending === false)
      return undefined;
    return {
      set: {},
      writes: [schemaWrite(id, { ...schema, pending: false })],
      events: [tenantEvent('SchemaCreated', tenant, { schema: schema.name })],
    };
  });
  log.info('Schema created', { schema: schema.name });
}
