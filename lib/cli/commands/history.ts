import { Option } from 'commander';
import { actorText, changeText } from '../../model/describe.ts';
import type { Change } from '../../model/history.ts';
import { tenantPath } from '../api/paths.ts';
import { type Define, limitOption, type Session } from '../define.ts';
import { moment } from '../terminal/text.ts';

interface HistoryFlags {
  type?: string;
  limit: number;
}

const options = () => [new Option('--type <type>', 'only these, such as TenantSuspended'), limitOption(100)];

export function tenantHistoryCommand(define: Define): void {
  define<HistoryFlags>({
    usage: 'history <tenant>',
    summary: 'show who changed a tenant and why, newest first',
    details: 'Name a purged tenant by its id.',
    options: options(),
    examples: ['tenantdb tenants history acme.com'],
    run: (session, tenant: string) => show(session, tenantPath(tenant, 'history'), false),
  });
}

export function historyCommand(define: Define): void {
  define<HistoryFlags>({
    usage: 'history',
    summary: 'show the changes of every tenant and of the fleet, newest first',
    details: '`tenantdb tenants history` shows those of one tenant.',
    options: options(),
    examples: ['tenantdb history', 'tenantdb history --type TenantPurged --limit 0 --json'],
    run: (session) => show(session, 'history', true),
  });
}

async function show({ api, terminal, flags }: Session<HistoryFlags>, path: string, ofFleet: boolean) {
  const { items, more } = await api.first<Change>(path, flags.limit, { type: flags.type });
  const table = {
    head: ['WHEN', ...(ofFleet ? ['TENANT'] : []), 'WHAT', 'WHO', 'WHY'],
    rows: items.map((change) => [
      moment(change.occurredAt),
      ...(ofFleet ? [change.domain ?? change.tenantId ?? '-'] : []),
      changeText(change),
      actorText(change.actor),
      change.reason ?? '',
    ]),
  };
  terminal.result({ items }, () => [items.length > 0 ? table : 'Nothing is recorded.']);
  if (more) terminal.note('There may be more. --limit 0 shows all.');
}
