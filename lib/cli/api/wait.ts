import { setTimeout as sleep } from 'node:timers/promises';
import type { TenantDetails } from '../../control/tenants/get.ts';
import { isPending } from '../../model/describe.ts';
import type { Session } from '../define.ts';
import { CliError } from '../errors.ts';
import { withProgress } from '../terminal/progress.ts';
import { tenantPath } from './paths.ts';

const FIRST_PAUSE_MS = 100;
const MAX_PAUSE_MS = 1000;

/** Asks until `check` gives something. Resolves to `undefined` once `isLate` says so. */
export async function poll<T>(check: () => Promise<T | undefined>, isLate: () => boolean) {
  for (let pauseMs = FIRST_PAUSE_MS; ; pauseMs = Math.min(pauseMs * 1.3, MAX_PAUSE_MS)) {
    const value = await check();
    if (value !== undefined || isLate()) return value;
    await sleep(pauseMs);
  }
}

export function after(seconds: number): () => boolean {
  const deadline = performance.now() + seconds * 1000;
  return () => performance.now() > deadline;
}

export const timedOut = (what: string, seconds: number, ...advice: string[]) =>
  new CliError('wait_timed_out', `${what} after ${seconds} s.`, { advice });

interface WaitOptions {
  /** What to suggest if the worker fails. */
  advice?: string;
  /** The worker is expected to fail until the user has done their part. */
  waitThroughFailure?: boolean;
  /** By default, when it has no request left. */
  isDone?: (tenant: TenantDetails) => boolean;
}

/** Resolves to the tenant once the worker has done what was asked. */
export async function waitForWorker(
  { api, terminal, flags }: Session,
  tenant: TenantDetails,
  { advice, waitThroughFailure, isDone = (latest) => !isPending(latest) }: WaitOptions = {},
): Promise<TenantDetails> {
  if (!flags.wait || isDone(tenant)) return tenant;
  let latest = tenant;
  await withProgress(terminal, 'Waiting for the worker', () =>
    poll(async () => {
      latest = await api.get(tenantPath(tenant.id));
      return isDone(latest) || (latest.failure && !waitThroughFailure) ? latest : undefined;
    }, after(flags.timeout)),
  );
  if (isDone(latest)) return latest;

  const [domain] = latest.domains;
  const follow = `Follow it with: tenantdb tenants show ${domain}`;
  if (!latest.failure)
    throw timedOut(`${domain} is still pending`, flags.timeout, `The work goes on. ${follow}`);
  throw new CliError('work_failed', `The worker could not finish ${domain}: ${latest.failure.message}`, {
    advice: [`It will try again by itself. ${follow}`, ...(advice ? [advice] : [])],
  });
}
