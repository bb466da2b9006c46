import { setTimeout as sleep } from 'node:timers/promises';
import { z } from 'zod';
import type { Activity, Cancellation, Question } from '../model/activity.ts';
import { quote, TenancyError } from '../model/errors.ts';
import { newEvent } from '../model/events.ts';
import type { TenantRecord } from '../model/tenant.ts';
import { commit, emit, record, type Write } from '../registry/commit.ts';
import { newInquiry, readInquiry, removeInquiry } from '../registry/inquiries.ts';
import type { Table } from '../registry/table.ts';
import { getTenant } from '../registry/tenants.ts';
import type { ControlContext } from './context.ts';
import { getCluster } from './fleet/clusters.ts';
import { readTenants } from './tenants/list.ts';
import { parse, textInput } from './validation.ts';

export interface ActivityRequest {
  /** A domain or id. Without it, every tenant. */
  tenant?: string;
  cluster?: string;
  /** Also give the text of each statement, which is the tenant's data. It needs `tenant`. */
  statements?: boolean;
}

export const activityInput = z
  .strictObject({
    tenant: textInput(255).optional().describe('A domain or id. Without it, every tenant.'),
    cluster: textInput(255).optional(),
    statements: z
      .boolean()
      .default(false)
      .describe("Also give each statement's text. It needs tenant, and is recorded in its history."),
  })
  .refine(({ statements, tenant }) => !statements || tenant !== undefined, {
    path: ['statements'],
    message: "Name a tenant too. Statements are a tenant's data, and are shown for one at a time",
  })
  .refine(
    ({ tenant, cluster }) => tenant === undefined || cluster === undefined,
    'Give a tenant or a cluster, not both',
  );

/** API Gateway gives up after 30 s. */
const WAIT_MS = 20_000;
const PAUSE_MS = 100;

export async function activity({ table }: ControlContext, request: ActivityRequest = {}): Promise<Activity> {
  const { cluster, statements, ...given } = parse(activityInput, request);
  const tenant = given.tenant === undefined ? undefined : await getHosted(table, given.tenant);
  if (cluster !== undefined) await getCluster(table, cluster);
  const question = { kind: 'activity', tenantId: tenant?.id, cluster, statements } as const;
  const answer = await ask<Activity>(
    table,
    question,
    statements ? [record('StatementsRequested', tenant)] : [],
  );

  const tenants = await readTenants(table, [...new Set(answer.queries.map(({ tenantId }) => tenantId))]);
  const domainOf = (id: string) => tenants.find((other) => other.id === id)?.domains[0];
  return {
    ...answer,
    queries: answer.queries.map((query) => ({ ...query, domain: domainOf(query.tenantId) })),
  };
}

export async function cancelQuery(
  { table }: ControlContext,
  domainOrId: string,
  queryId: string,
): Promise<Cancellation> {
  if (typeof queryId !== 'string' || !/^\d{1,10}-\d{1,18}$/.test(queryId))
    throw new TenancyError(
      'request_invalid',
      `${quote(queryId)} is not the id of a query. Take it from the activity.`,
    );
  const tenant = await getHosted(table, domainOrId);
  return ask(table, { kind: 'cancel', tenantId: tenant.id, queryId }, [
    record('QueryCancelRequested', tenant, { queryId }),
  ]);
}

async function getHosted(table: Table, domainOrId: string): Promise<TenantRecord> {
  const tenant = await getTenant(table, domainOrId);
  if (tenant.cluster !== undefined) return tenant;
  const why = tenant.adopted
    ? 'has an adopted database, on a server where tenantdb has no admin'
    : 'has no database yet';
  throw new TenancyError('state_conflict', `${tenant.domains[0]} ${why}, so its queries cannot be seen.`);
}

async function ask<Answer extends object>(
  table: Table,
  question: Question,
  writes: Write[],
): Promise<Answer> {
  const { id, write, open } = newInquiry(question, WAIT_MS);
  const deadline = Date.now() + WAIT_MS;
  await commit(table, [write, emit(newEvent('ActivityRequested', { inquiryId: id })), ...writes]);
  try {
    while (Date.now() < deadline) {
      await sleep(PAUSE_MS);
      const sealed = (await readInquiry(table, id))?.answer;
      const answer = sealed && (open(sealed) as Answer | { error: string });
      if (answer && 'error' in answer)
        throw new TenancyError('no_answer', `The worker could not do it: ${answer.error}`);
      if (answer) return answer;
    }
    throw new TenancyError(
      'no_answer',
      `The worker did not answer within ${WAIT_MS / 1000} s. Check that it runs, and ask again.`,
    );
  } finally {
    // DynamoDB removes one that is left.
    await commit(table, [removeInquiry(id)]).catch(() => {});
  }
}
