import { z } from 'zod';
import { codeOf } from '../model/errors.ts';
import { type Change, CHANGE_TYPES, type ChangeType } from '../model/history.ts';
import { isTenantId } from '../model/ids.ts';
import { changeListKey, type ChangeRecord, changesBefore, historyOf } from '../registry/history.ts';
import { keys } from '../registry/layout.ts';
import type { Query, Table } from '../registry/table.ts';
import { getTenant } from '../registry/tenants.ts';
import type { ControlContext } from './context.ts';
import { type Page, pageInput, type PageRequest, readPage } from './paging.ts';
import { parse } from './validation.ts';

export interface HistoryRequest extends PageRequest {
  type?: ChangeType;
}

export const historyInput = pageInput.extend({
  type: z.enum(CHANGE_TYPES).optional(),
});

const POSITION = /^\d{4}-[\d\-T:.]{18}Z \w+ \w+$/;

export async function tenantHistory(
  { table }: ControlContext,
  domainOrId: string,
  request: HistoryRequest = {},
): Promise<Page<Change>> {
  const { type, ...page } = parse(historyInput, request);
  const id = await idOf(table, domainOrId);
  const listing = {
    query: ofType(historyOf(id), type),
    nameOf: ({ dueAt }: ChangeRecord) => dueAt,
    nameAt: ({ sk }: Record<string, unknown>) => String(sk),
    keyOf: (position: string) => (POSITION.test(position) ? keys.change(id, position) : undefined),
  };
  return shown(await readPage(table, listing, page));
}

export async function fleetHistory(
  { table }: ControlContext,
  request: HistoryRequest = {},
): Promise<Page<Change>> {
  const { type, ...page } = parse(historyInput, request);
  const listing = {
    query: ofType(changesBefore(), type),
    nameOf: ({ tenantId, dueAt }: ChangeRecord) => `${keys.change(tenantId, '').pk}/${dueAt}`,
    nameAt: ({ pk, sk }: Record<string, unknown>) => `${String(pk)}/${String(sk)}`,
    keyOf(name: string) {
      const [, owner, position = ''] = /^history#(\w{1,22})\/(.*)$/.exec(name) ?? [];
      return POSITION.test(position) ? changeListKey(owner, position) : undefined;
    },
  };
  return shown(await readPage(table, listing, page));
}

/** A purged tenant has only its history left, under its id. */
async function idOf(table: Table, domainOrId: string): Promise<string> {
  try {
    return (await getTenant(table, domainOrId)).id;
  } catch (error) {
    if (codeOf(error) !== 'tenant_unknown' || !isTenantId(domainOrId)) throw error;
    if ((await table.page({ ...historyOf(domainOrId), Limit: 1 })).items.length === 0) throw error;
    return domainOrId;
  }
}

const ofType = (query: Query, type?: string): Query =>
  type === undefined
    ? query
    : {
        ...query,
        FilterExpression: '#type = :type',
        ExpressionAttributeNames: { '#type': 'type' },
        ExpressionAttributeValues: { ...query.ExpressionAttributeValues, ':type': type },
      };

const shown = (page: Page<ChangeRecord>): Page<Change> => ({
  ...page,
  items: page.items.map(({ type, occurredAt, actor, reason, tenantId, domain, details }) => ({
    type,
    occurredAt,
    actor,
    ...(reason && { reason }),
    ...(tenantId && { tenantId }),
    ...(domain && { domain }),
    ...(details && { details }),
  })),
});
