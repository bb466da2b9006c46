// The steps of `tenantdb doctor` that go through the admin API. The worker runs the checks in between.

import { randomBytes } from 'node:crypto';
import type { FleetStatus } from '../control/fleet/status.ts';
import type { TenantDetails } from '../control/tenants/get.ts';
import { type CheckResult, CHECKUP_LIFETIME_MS } from '../model/checkup.ts';
import { count } from '../model/describe.ts';
import { codeOf, messageOf, quote } from '../model/errors.ts';
import { MINUTE_MS } from '../model/time.ts';
import type { AdminApi } from './api/client.ts';
import { tenantPath } from './api/paths.ts';
import { after, poll } from './api/wait.ts';
import type { Session } from './define.ts';
import { CliError, usageError } from './errors.ts';
import { withProgress } from './terminal/progress.ts';

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;
const EXPIRES = `The sweep removes the tenant ${CHECKUP_LIFETIME_MS / MINUTE_MS} minutes after it was registered.`;
const READ_LOG = (name: string) =>
  `Read the ${name} function's log. AccessDenied there means that IAM refuses it.`;

const passed = (name: string, detail: string): CheckResult => ({ name, status: 'passed', detail });
const failed = (name: string, detail: string, cure: string): CheckResult => ({
  name,
  status: 'failed',
  detail,
  cure,
});

const refused = (name: string, error: unknown, cure: string) =>
  failed(name, messageOf(error), (error instanceof CliError && error.advice.join(' ')) || cure);

export async function runCheckup(session: Session<{ cluster?: string }>): Promise<CheckResult[]> {
  const { api, terminal, flags } = session;
  let status: FleetStatus;
  try {
    status = await api.get('status');
  } catch (error) {
    return [refused('api', error, READ_LOG('admin'))];
  }
  const open = status.clusters.filter(({ closed }) => !closed).map(({ id }) => id);
  if (flags.cluster !== undefined && !open.includes(flags.cluster))
    throw usageError(
      `There is no open cluster ${quote(flags.cluster)}. Open ones: ${open.join(', ') || 'none'}.`,
    );
  const checks = [
    passed('api', `${api.url.origin} answers for ${count(status.clusters.length, 'cluster')}.`),
  ];

  // npm passes Ctrl-C on, so it arrives twice. The listeners stay until the worker has been told to remove the tenant.
  const stopping = new AbortController();
  const stop = () => stopping.abort();
  const domain = `doctor-${randomBytes(8).toString('hex')}.invalid`;
  let deleted: TenantDetails | undefined;
  for (const signal of SIGNALS) process.on(signal, stop);
  try {
    checks.push(
      ...(await withProgress(terminal, 'Checking', () => examine(session, domain, stopping.signal))),
    );
    deleted = await deleteThrowaway(api, domain);
  } catch (error) {
    return [...checks, refused('removal', error, `${READ_LOG('admin')} ${EXPIRES}`)];
  } finally {
    for (const signal of SIGNALS) process.off(signal, stop);
  }
  if (!deleted) return checks;
  const tenant = deleted;
  return [
    ...checks,
    await withProgress(terminal, 'Removing the tenant', () => awaitRemoval(session, tenant)),
  ];
}

async function examine(
  { api, flags }: Session<{ cluster?: string }>,
  domain: string,
  stopping: AbortSignal,
): Promise<CheckResult[]> {
  let tenant: TenantDetails;
  try {
    tenant = await api.send('POST', 'tenants', { domain, cluster: flags.cluster, checkup: true });
  } catch (error) {
    const isOld = codeOf(error) === 'request_invalid';
    return [
      refused('registration', error, isOld ? 'Deploy this version of tenantdb first.' : READ_LOG('register')),
    ];
  }
  const how = tenant.database ? 'claimed a spare' : 'is registered, and found no spare';
  const registered = passed('registration', `${domain} ${how}.`);

  const isLate = after(flags.timeout);
  let lost: CheckResult | undefined;
  await poll(
    async () => {
      tenant = await api.get(tenantPath(tenant.id));
      return tenant.checkup?.status === 'done' || undefined;
    },
    () => stopping.aborted || isLate(),
  ).catch((error) => (lost = refused('checks', error, 'Run it again.')));

  const { status = 'waiting', checks = [] } = tenant.checkup ?? {};
  const seen = [registered];
  if (status !== 'waiting')
    seen.push(passed('events', 'The stream, the bus and the queue told the worker.'), ...checks);
  if (status === 'done') return seen;
  if (stopping.aborted) return [...seen, failed('checks', 'They were interrupted.', 'Run it again.')];
  return [...seen, lost ?? tooLate(tenant, flags.timeout)];
}

function tooLate({ checkup, status, database }: TenantDetails, seconds: number): CheckResult {
  const isBeingBuilt = status === 'provisioning' && database !== null;
  if (checkup?.status === 'waiting' && !isBeingBuilt) {
    return failed(
      'events',
      `No event reached the worker within ${seconds} s.`,
      "Check that the publish function's and the worker's event sources and the bus's rule are enabled, and read " +
        'both logs. From its VPC, the worker must reach DynamoDB.',
    );
  }
  return failed(
    'checks',
    `The worker had not finished after ${seconds} s.`,
    'Read its log, or raise --timeout.',
  );
}

/** By domain, since a registration whose answer was lost may have been stored. It deletes no ordinary tenant. */
async function deleteThrowaway(api: AdminApi, domain: string): Promise<TenantDetails | undefined> {
  const tenant = await find(api, domain);
  return tenant?.checkup && api.send('DELETE', tenantPath(tenant.id));
}

/** The worker forgets a tenant only once it has dropped its database. */
async function awaitRemoval({ api, flags }: Session, { id, domains }: TenantDetails): Promise<CheckResult> {
  const cure = `The worker keeps trying. Fix the cause, and follow it with: tenantdb tenants show ${domains[0]}`;
  try {
    const outcome = await poll(async () => {
      const tenant = await find(api, id);
      if (!tenant) return passed('removal', 'The tenant, its database, its roles and its domain are gone.');
      return tenant.failure && failed('removal', tenant.failure.message, cure);
    }, after(flags.timeout));
    return (
      outcome ?? failed('removal', `The tenant is deleted, but not purged after ${flags.timeout} s.`, cure)
    );
  } catch (error) {
    return failed('removal', messageOf(error), cure);
  }
}

const find = (api: AdminApi, domainOrId: string) =>
  api.get<TenantDetails>(tenantPath(domainOrId)).catch((error) => {
    if (codeOf(error) !== 'tenant_unknown') throw error;
    return undefined;
  });
