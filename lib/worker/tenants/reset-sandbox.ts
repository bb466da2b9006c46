import { tenantEvent } from '../../model/events.ts';
import type { TenantRecord } from '../../model/tenant.ts';
import { emptyDatabase } from '../../postgres/databases.ts';
import type { AdminSession } from '../../postgres/session.ts';
import { collect } from '../../registry/collect.ts';
import { allSchemas } from '../../registry/schemas.ts';
import type { WorkerContext } from '../context.ts';
import { migrateWithSettings } from '../migrate.ts';
import { currentRelease, recordMigrated } from '../release.ts';

/**
 * Makes the database again from the migrations and the seed: truncating would lose the rows that migrations inserted.
 * The password stays. The caller must enable its login afterwards.
 */
export async function reset(
  context: WorkerContext,
  { id, sandbox, resetRequested }: TenantRecord,
  session: AdminSession,
) {
  if (!sandbox) throw new Error('Only a sandbox can be reset.');
  const release = await currentRelease(context);
  const schemas = await collect(allSchemas(context.table, id));
  const addSchemas = schemas.filter(({ pending }) => !pending).map(({ name }) => name);
  await emptyDatabase(session);
  const migrated = await migrateWithSettings(context, session, release, {
    tenantId: id,
    addSchemas,
    seed: true,
  });
  await recordMigrated(context, id, release, migrated, (tenant) =>
    tenant.resetRequested === resetRequested
      ? { set: { resetRequested: undefined }, events: [tenantEvent('TenantReset', tenant)] }
      : undefined,
  );
  context.log.info('Sandbox reset');
}
