import { randomUUID } from 'node:crypto';
import { Option } from 'commander';
import type { TenantDetails } from '../../control/tenants/get.ts';
import { TRANSFER_NAMES } from '../../model/describe.ts';
import { tenantPath } from '../api/paths.ts';
import { waitForWorker } from '../api/wait.ts';
import { followReplacement } from '../backups/follow.ts';
import {
  type HereFlags,
  hereOptions,
  LONG_WAIT_SECONDS,
  type LongWork,
  longWork,
} from '../backups/long-work.ts';
import { type Define, type Session, WAIT_SECONDS } from '../define.ts';
import { LOGIN_HELP, loginName, readLogins } from '../logins.ts';
import { domainOf, requestedLine, tenantCard, titleOf } from '../tenant-view.ts';
import { followTransfer } from '../transfers.ts';
import { type NewTenantFlags, newTenantOptions, registrationOf } from './tenants.ts';

type CloneFlags = NewTenantFlags & HereFlags & { backup?: string };

export function transferCommands(define: Define): void {
  define<CloneFlags>({
    usage: 'clone <tenant> <domain>',
    recorded: true,
    summary: "make a new tenant with a copy of another's data",
    options: [
      new Option('--backup <id>', "one of the original's backups (default: a new one)"),
      ...newTenantOptions('allow it a lifetime, and a reset to the seed'),
      ...hereOptions(),
    ],
    waitsSeconds: LONG_WAIT_SECONDS,
    examples: ['tenantdb tenants clone acme.com acme-support --sandbox --lifetime 1d'],
    run: longWork({ migrates: true }, clone),
  });

  define<HereFlags>({
    usage: 'recover <tenant> <server>',
    recorded: true,
    summary: "replace a tenant's data with its database on another server",
    details:
      "The server is a copy of its cluster, such as one restored to a point in time. Name it with its admin's login. " +
      `What this replaces is kept as a backup, so it can be undone. ${LOGIN_HELP}`,
    options: hereOptions(),
    confirms: true,
    waitsSeconds: LONG_WAIT_SECONDS,
    examples: ['tenantdb tenants recover acme.com postgres://admin@restored.example.com/postgres'],
    run: longWork({ migrates: true }, recover),
  });

  define({
    usage: 'cancel <tenant>',
    recorded: true,
    summary: 'stop a restore, recovery, clone, drill or move',
    details: 'It can be stopped until the tenant is switched to the new database, which is then dropped.',
    waitsSeconds: WAIT_SECONDS,
    examples: ['tenantdb tenants cancel acme.com'],
    run: cancel,
  });
}

async function clone(session: LongWork<CloneFlags>, original: string, domain: string): Promise<void> {
  const { api, terminal, flags, external } = session;
  const cloning = { ...(await registrationOf(domain, session)), backup: flags.backup, external };
  const requested = await api.send<TenantDetails>(
    'POST',
    tenantPath(original, 'clone'),
    cloning,
    randomUUID(),
  );
  session.begin(requested.id);
  const tenant = await followTransfer(session, requested);
  terminal.result(tenant, () => [
    flags.wait ? `Cloned ${original} as ${domainOf(tenant)}.` : requestedLine(tenant),
    '',
    ...tenantCard(tenant),
  ]);
}

async function recover(session: LongWork<HereFlags>, domainOrId: string, url: string): Promise<void> {
  const { api, terminal, external } = session;
  const tenant = await api.get<TenantDetails>(tenantPath(domainOrId));
  const [login] = await readLogins(terminal, [url]);
  const server = login && loginName(login);
  await session.confirm(
    `replace all the data of ${titleOf(tenant)} with its database at ${server}, and keep what it replaces as a backup`,
  );
  const requested = await api.send<TenantDetails>('POST', tenantPath(tenant.id, 'recover'), {
    ...login,
    external,
  });
  session.begin(tenant.id);
  await followReplacement(session, requested, `Recovered ${domainOf(tenant)} from ${login?.host}.`);
}

async function cancel(session: Session, domainOrId: string): Promise<void> {
  const requested = await session.api.send<TenantDetails>('DELETE', tenantPath(domainOrId, 'transfer'));
  const { id, kind = 'restore' } = requested.transfer ?? {};
  const isDone = ({ transfer }: TenantDetails) => transfer?.id !== id || transfer?.status !== 'running';
  const tenant = await waitForWorker(session, requested, { isDone, waitThroughFailure: true });
  const domain = domainOf(tenant);
  session.terminal.result(tenant, () => [
    isDone(tenant) ? `Stopped the ${TRANSFER_NAMES[kind]} of ${domain}.` : requestedLine(tenant),
  ]);
}
