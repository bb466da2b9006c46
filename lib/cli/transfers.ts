import type { TenantDetails, TransferDetails } from '../control/tenants/get.ts';
import { stepOf, TRANSFER_NAMES } from '../model/describe.ts';
import { tenantPath } from './api/paths.ts';
import { after, poll, timedOut, waitForWorker } from './api/wait.ts';
import type { Session } from './define.ts';
import { CliError } from './errors.ts';
import { domainOf } from './tenant-view.ts';
import { withProgress } from './terminal/progress.ts';

/** Resolves to the tenant once the transfer that it has just been given has succeeded, and throws if it does not. */
export async function followTransfer(session: Session, tenant: TenantDetails): Promise<TenantDetails> {
  const { api, terminal, flags } = session;
  const { transfer: begun } = tenant;
  if (!flags.wait || !begun) return tenant;
  const domain = domainOf(tenant);
  const title = `The ${TRANSFER_NAMES[begun.kind]} of ${domain}`;
  const show = `tenantdb tenants show ${domain}`;
  const isRunning = (transfer?: TransferDetails): transfer is TransferDetails =>
    transfer?.id === begun.id && transfer.status === 'running';

  const noteFailure = failureNotes(session);
  const ended = await withProgress(terminal, `${title}:`, (report) =>
    poll(async () => {
      const latest = await api.get<TenantDetails>(tenantPath(tenant.id));
      const { transfer, failure } = latest;
      if (!isRunning(transfer)) return latest;
      report(transfer.progress?.bytes ?? 0, transfer.progress?.totalBytes ?? 0, stepOf(transfer));
      if (!transfer.otherWorkPending && transfer.step !== 'finishing') noteFailure(failure);
      return undefined;
    }, after(flags.timeout)),
  );
  if (!ended) {
    const cancel = `To stop it: tenantdb tenants cancel ${domain}`;
    throw timedOut(`${title} is still running`, flags.timeout, `It goes on. Follow it with: ${show}`, cancel);
  }
  const { transfer } = ended;
  if (transfer?.id !== begun.id)
    throw new CliError('work_failed', `${title} has ended, and another has begun. See: ${show}`);
  if (transfer.warning) terminal.note(transfer.warning);
  // A drill changes nothing of the tenant, so whatever is pending there is not its own.
  if (transfer.status === 'succeeded') return begun.kind === 'verify' ? ended : waitForWorker(session, ended);

  const how =
    transfer.status === 'failed' ? `failed: ${transfer.message}` : `was stopped. ${transfer.message}`;
  const advice =
    begun.kind === 'clone'
      ? `Free its domain with: tenantdb tenants delete ${domain}`
      : 'Its data is as it was.';
  throw new CliError('work_failed', `${title} ${how}`, { advice: [advice] });
}

/** Long work is tried several times before it fails. The function that this gives tells of each new cause once. */
export function failureNotes({ terminal }: Session): (failure?: { message: string }) => void {
  let last: string | undefined;
  return (failure) => {
    if (failure && failure.message !== last)
      terminal.note(`It will be tried again after: ${failure.message}`);
    last = failure?.message ?? last;
  };
}
