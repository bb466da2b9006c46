import pMap from 'p-map';
import {
  type Activity,
  type Cancellation,
  MAX_QUERIES,
  type Question,
  type RunningQuery,
} from '../../model/activity.ts';
import { messageOf } from '../../model/errors.ts';
import { now } from '../../model/time.ts';
import { cancelSession, readSessions } from '../../postgres/activity.ts';
import { type ClusterState, readClusters } from '../../registry/clusters.ts';
import { commit, ignoreStale } from '../../registry/commit.ts';
import { inquiryAnswerWrite, readInquiry } from '../../registry/inquiries.ts';
import { getTenant } from '../../registry/tenants.ts';
import { readTenantIds } from '../audit/marks.ts';
import { withAdmin } from '../clusters.ts';
import { clusterOf, type WorkerContext } from '../context.ts';

const CLUSTERS_AT_ONCE = 16;
/** The caller waits for 20 s, and one cluster that hangs must not cost it the others' answers. */
const PATIENCE_MS = 10_000;

/** A failure is the answer too: the caller is waiting, and can ask again. */
export async function answerInquiry(context: WorkerContext, id: string): Promise<void> {
  const inquiry = await readInquiry(context.table, id);
  if (!inquiry || inquiry.answer || inquiry.expiresAt < now()) return;
  const { question } = inquiry;
  const answer = await (
    question.kind === 'cancel' ? cancel(context, question) : look(context, question)
  ).catch((error: unknown) => ({ error: messageOf(error) }));
  await commit(context.table, [inquiryAnswerWrite(inquiry, answer)]).catch(ignoreStale);
}

async function cancel(
  context: WorkerContext,
  { tenantId, queryId }: Question & { kind: 'cancel' },
): Promise<Cancellation> {
  const { cluster, database } = await getTenant(context.table, tenantId);
  if (!database) return { outcome: 'gone' };
  return withAdmin(context, clusterOf(context, cluster), (client) =>
    cancelSession(client, database.name, queryId),
  );
}

async function look(context: WorkerContext, question: Question & { kind: 'activity' }): Promise<Activity> {
  const { table, settings } = context;
  const tenant = question.tenantId === undefined ? undefined : await getTenant(table, question.tenantId);
  const only = tenant ? clusterOf(context, tenant.cluster).id : question.cluster;
  const clusters = (await readClusters(table, settings)).filter(({ id }) => (only ?? id) === id);

  const read = (cluster: ClusterState) =>
    withAdmin(context, cluster, async (client) => {
      const ids = tenant
        ? new Map([[tenant.database?.name ?? '', tenant.id]])
        : await readTenantIds(context, cluster, client);
      const sessions = await readSessions(client, [...ids.keys()], question.statements);
      return sessions.map(({ database, ...session }) => ({
        ...session,
        tenantId: ids.get(database)!,
        cluster: cluster.id,
      }));
    });
  const [takenAt, late] = [now(), AbortSignal.timeout(PATIENCE_MS)];
  const gaveUp = new Promise<never>((_, reject) => {
    late.onabort = () => reject(new Error(`It did not answer within ${PATIENCE_MS / 1000} s.`));
  });
  const problems: Activity['problems'] = [];
  const found = await pMap(
    clusters,
    (cluster) =>
      Promise.race([gaveUp, late.aborted ? gaveUp : read(cluster)]).catch((error) => {
        problems.push({ cluster: cluster.id, message: messageOf(error) });
        return [];
      }),
    { concurrency: CLUSTERS_AT_ONCE },
  );
  late.onabort = null;

  const queries = found.flat();
  const blockers = new Set(
    queries.flatMap(({ cluster, blockedBy }) => blockedBy.map((pid) => `${cluster} ${pid}`)),
  );
  const blocks = ({ cluster, pid }: RunningQuery) => Number(blockers.has(`${cluster} ${pid}`));
  queries.sort((a, b) => blocks(b) - blocks(a) || b.transactionSeconds - a.transactionSeconds);
  return {
    takenAt,
    queries: queries.slice(0, MAX_QUERIES),
    more: Math.max(0, queries.length - MAX_QUERIES),
    problems,
  };
}
