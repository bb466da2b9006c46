import type { FleetStatus } from '../../control/fleet/status.ts';
import type { TenantDetails } from '../../control/tenants/get.ts';
import { codeOf } from '../../model/errors.ts';
import { DOMAIN_HOLD_MS } from '../../model/route.ts';
import { tenantPath } from '../api/paths.ts';
import { waitForWorker } from '../api/wait.ts';
import { type Define, type Session, WAIT_SECONDS } from '../define.ts';
import { CliError } from '../errors.ts';
import { domainOf, titleOf } from '../tenant-view.ts';
import { confirmByTyping } from '../terminal/prompts.ts';
import { moment } from '../terminal/text.ts';

/** What a purge cannot reach. */
const remainsOf = ({ adopted }: TenantDetails) => [
  adopted
    ? { what: 'Its adopted database', howLong: 'until you drop it' }
    : {
        what: "Its data, in the cluster's automatic backups",
        howLong: 'their retention: 14 days by default',
      },
  { what: 'Its data, in snapshots, exports and clones that you made', howLong: 'until you delete them' },
  { what: "Its name and domains, in the registry's point-in-time recovery", howLong: '35 days' },
  {
    what: 'Its id, with who changed it when, and the reason for this purge',
    howLong: 'historyDays: a year by default',
  },
  { what: 'Its domains, in logs', howLong: 'logRetention: 3 months by default' },
  { what: 'Its domains, held back from other tenants', howLong: `up to ${DOMAIN_HOLD_MS / 60_000} minutes` },
];

export function purgeCommand(define: Define): void {
  define({
    usage: 'purge <tenant>',
    recorded: true,
    summary: 'erase a deleted tenant now, for good',
    details:
      'It drops the database and its roles, removes the backups, and erases the name and domains from the ' +
      'registry. It asks you to type the domain, and lists the copies that it cannot reach.',
    confirms: true,
    waitsSeconds: WAIT_SECONDS,
    examples: ['tenantdb tenants purge acme.com'],
    run: purge,
  });
}

async function purge(session: Session, domainOrId: string): Promise<void> {
  const { api, terminal, flags } = session;
  const found = await api.get<TenantDetails>(tenantPath(domainOrId));
  const domain = domainOf(found);
  // The API refuses any other tenant. Asking it would purge, unconfirmed, one that was deleted just now.
  if (found.status !== 'deleted') {
    throw new CliError('state_conflict', `${domain} is ${found.status}, so it cannot be purged.`, {
      advice: [`Delete it first: tenantdb tenants delete ${domain}`],
    });
  }
  if (!flags.yes)
    await confirmByTyping(terminal, await actionOn(session, found), api.url.host, found.domains);

  const requested = await api.send<TenantDetails>('POST', tenantPath(found.id, 'purge'));
  const isDone = ({ purgeAt }: TenantDetails) => purgeAt !== requested.purgeAt;
  const tenant = await waitForWorker(session, requested, { isDone }).catch((error: unknown) => {
    if (codeOf(error) !== 'tenant_unknown') throw error;
    return { ...requested, pending: false };
  });
  if (isDone(tenant)) throw putOff(tenant);

  const remains = remainsOf(found);
  terminal.result({ ...tenant, remains }, () => [
    tenant.pending
      ? `Requested. It is done when this finds no tenant: tenantdb tenants show ${found.id}`
      : `Purged ${domain}.`,
    '',
    { head: ['WHAT REMAINS', 'FOR HOW LONG'], rows: remains.map(({ what, howLong }) => [what, howLong]) },
  ]);
}

async function actionOn({ api }: Session, tenant: TenantDetails): Promise<string> {
  const { forgotten = [] } = await api.get<FleetStatus>('status');
  const parts = [
    ...(tenant.adopted ? [] : ['its database']),
    ...forgotten.flatMap(({ database, tenant: owner }) =>
      owner?.id === tenant.id ? `its forgotten database ${database}` : [],
    ),
    'its record',
  ];
  return `erase ${titleOf(tenant)} for good: ${parts.join(', ')} and all its backups`;
}

const putOff = (tenant: TenantDetails) =>
  new CliError(
    'work_failed',
    `${domainOf(tenant)} was not purged: the registry was older than its database.`,
    {
      advice: [
        tenant.purgeAt
          ? `The purge is put off until ${moment(tenant.purgeAt)}. If you are sure, run this again.`
          : `Its deletion had been undone, and it is now ${tenant.status}.`,
      ],
    },
  );
