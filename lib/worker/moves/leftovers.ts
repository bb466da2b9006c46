import { transferEvent } from '../../control/tenants/transfers.ts';
import type { Cluster } from '../../model/settings.ts';
import { readSlot, unpublish } from '../../postgres/replication/publication.ts';
import { listReplicating } from '../../postgres/replication/session.ts';
import { unsubscribe } from '../../postgres/replication/subscription.ts';
import { withSession } from '../../postgres/session.ts';
import { changeTenant, findTenant } from '../../registry/tenants.ts';
import { readTransferTickets } from '../../registry/transfers.ts';
import { withAdmin } from '../clusters.ts';
import type { WorkerContext } from '../context.ts';
import { report } from '../failure.ts';
import { isTransferring, type Transferring } from '../transfers/record.ts';
import { TOO_MUCH_WAL } from './watch.ts';

export async function movingTenants({ table }: WorkerContext): Promise<Transferring[]> {
  const tickets = (await readTransferTickets(table)).filter(({ kind }) => kind === 'move');
  return (await Promise.all(tickets.map(({ tenantId }) => findTenant(table, tenantId)))).filter(
    isTransferring,
  );
}

/**
 * A slot keeps its whole cluster's WAL, so it must not depend on its move to be removed: that may be waiting for a
 * worker, or for a cluster that is down, or a restored registry may have forgotten it.
 */
export async function sweepReplication(context: WorkerContext): Promise<void> {
  const clusters = context.settings.clusters.filter(({ id }) => !context.outages.has(id));
  await Promise.all(
    clusters.map((cluster) =>
      sweepCluster(context, cluster).catch((error) =>
        report(context, 'Replication not cleared up', error, { cluster: cluster.id }),
      ),
    ),
  );
}

async function sweepCluster(context: WorkerContext, cluster: Cluster): Promise<void> {
  // In this order, since a move is recorded before it makes anything.
  const names = await withAdmin(context, cluster, listReplicating);
  const moving = names.length > 0 ? await movingTenants(context) : [];
  for (const name of names) {
    await withSession({ admin: await context.adminLogin(cluster), name }, async (session) => {
      if (moving.some(({ transfer }) => transfer.database === name)) return;
      const tenant = moving.find(
        ({ transfer }) => transfer.move?.source?.database === name && !transfer.outcome,
      );
      if (tenant && !(await readSlot(session.client, name))?.holdsTooMuch) return;
      if (tenant) await fail(context, tenant);
      await unsubscribe(session);
      await unpublish(session);
      context.log.info('Replication cleared up', { cluster: cluster.id, database: name });
    });
  }
}

const fail = ({ table }: WorkerContext, { id, transfer }: Transferring) =>
  changeTenant(table, id, (latest) => {
    if (latest.transfer?.id !== transfer.id || latest.transfer.outcome) return undefined;
    const outcome = { status: 'failed' as const, message: TOO_MUCH_WAL };
    return {
      events: [transferEvent(latest, latest.transfer)],
      set: { transfer: { ...latest.transfer, outcome } },
    };
  });
