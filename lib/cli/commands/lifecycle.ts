import { Option } from 'commander';
import type { TenantDetails } from '../../control/tenants/get.ts';
import { codeOf } from '../../model/errors.ts';
import { tenantPath } from '../api/paths.ts';
import { waitForWorker } from '../api/wait.ts';
import { type Define, type Session, WAIT_SECONDS } from '../define.ts';
import { domainOf, outcome, titleOf } from '../tenant-view.ts';
import { readPasswords } from '../terminal/prompts.ts';
import { moment } from '../terminal/text.ts';

export function lifecycleCommands(define: Define): void {
  const command = (name: string, summary: string) => ({
    usage: `${name} <tenant>`,
    recorded: true,
    summary,
    waitsSeconds: WAIT_SECONDS,
    examples: [`tenantdb tenants ${name} acme.com`],
  });

  define({
    ...command('suspend', "refuse a tenant's requests, and keep its data"),
    run: (session, tenant: string) => request(session, tenant, 'suspend', 'Suspended'),
  });

  define({
    ...command('resume', 'serve a suspended tenant again'),
    run: (session, tenant: string) => request(session, tenant, 'resume', 'Resumed'),
  });

  define({
    ...command('delete', 'delete a tenant'),
    details:
      'It can be restored until the retention period ends. Then its database is dropped, unless it was adopted.',
    confirms: true,
    run: deleteTenant,
  });

  define<{ database?: string }>({
    ...command('restore', 'bring a deleted or forgotten tenant back'),
    options: [new Option('--database <name>', 'the forgotten database to give it, as status names it')],
    run(session, tenant: string) {
      const { database } = session.flags;
      return request(
        session,
        tenant,
        'restore',
        'Restored',
        database === undefined ? undefined : { database },
      );
    },
  });

  define({
    ...command('rotate', "change a tenant's database password"),
    details:
      'The new one is random. For an adopted database it is yours to choose: it is asked for, or read from ' +
      'standard input, and you then set it in PostgreSQL.',
    run: rotate,
  });

  define({
    ...command('reset', 'return a sandbox to its seed data'),
    confirms: true,
    examples: ['tenantdb tenants reset training'],
    async run(session, domainOrId: string) {
      const tenant = await session.api.get<TenantDetails>(tenantPath(domainOrId));
      // The API refuses any other tenant, and says why.
      if (tenant.sandbox)
        await session.confirm(`erase all that was stored in the sandbox ${titleOf(tenant)}`);
      await request(session, tenant.id, 'reset', 'Reset');
    },
  });
}

async function request(
  session: Session,
  domainOrId: string,
  action: string,
  done: string,
  body?: object,
): Promise<void> {
  const tenant = await waitForWorker(
    session,
    await session.api.send('POST', tenantPath(domainOrId, action), body),
  );
  const remark = tenant.status === 'suspended' && action !== 'suspend' ? ' It is still suspended.' : '';
  session.terminal.result(tenant, () => [outcome(tenant, `${done} ${domainOf(tenant)}.${remark}`)]);
}

async function deleteTenant(session: Session, domainOrId: string): Promise<void> {
  const { api, terminal } = session;
  const found = await api.get<TenantDetails>(tenantPath(domainOrId));
  const neverActive = found.status === 'provisioning';
  const fate = found.adopted
    ? 'and leave its adopted database as it is'
    : `and drop its database${neverActive ? '' : ' when the retention period ends'}`;
  if (found.status !== 'deleted') await session.confirm(`delete ${titleOf(found)}, ${fate}`);

  // By id, so that it is the tenant the user agreed to, whatever has become of the domain.
  const deleted = await api.send<TenantDetails>('DELETE', tenantPath(found.id));
  const tenant = await waitForWorker(session, deleted).catch((error: unknown) => {
    if (codeOf(error) !== 'tenant_unknown') throw error;
    return { ...deleted, pending: false, purgeAt: undefined };
  });
  const domain = domainOf(tenant);
  const undo =
    tenant.purgeAt &&
    !neverActive &&
    ` To undo it before ${moment(tenant.purgeAt)}: tenantdb tenants restore ${domain}`;
  terminal.result(tenant, () => [outcome(tenant, `Deleted ${domain}.${undo || ''}`)]);
}

async function rotate(session: Session, domainOrId: string): Promise<void> {
  const { api, terminal } = session;
  const found = await api.get<TenantDetails>(tenantPath(domainOrId));
  if (!found.adopted) return request(session, found.id, 'rotate', 'Rotated the password of');

  const [password] = await readPasswords(terminal, [`${domainOf(found)} from now on`]);
  const requested = await api.send<TenantDetails>('POST', tenantPath(found.id, 'rotate'), { password });
  terminal.note(
    'Stored. Set the same password in PostgreSQL now, if you have not. Routers try both until then.',
  );
  const tenant = await waitForWorker(session, requested, { waitThroughFailure: true });
  terminal.result(tenant, () => [outcome(tenant, `Rotated the password of ${domainOf(tenant)}.`)]);
}
