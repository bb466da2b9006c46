// Control reads and writes the registry, and never connects to PostgreSQL: the worker does that afterwards.

import type { Env } from '../model/env.ts';
import { quote, TenancyError } from '../model/errors.ts';
import { type Methods, openControl } from './methods.ts';

export { TenancyError };
export type { FleetStatus } from './fleet/status.ts';
export type { Rollout } from './rollouts/get.ts';
export type { TenantDetails } from './tenants/get.ts';
export type { Registration } from './tenants/register.ts';

/**
 * An operation resolves once the registry holds the change; `pending` stays true until the worker has carried it
 * into PostgreSQL. Every change takes a `reason`, for the history. Refusals are `TenancyError`s, with the admin API's
 * codes.
 */
export interface Control extends Methods {
  /** Closes its connections to AWS. */
  close(): void;
}

/** The operations of the admin API, for your own code. It does no I/O until one is called. */
export function createControl({ env = process.env, ...unknown }: { env?: Env } = {}): Control {
  const [stray] = Object.keys(unknown);
  if (stray)
    throw new TenancyError('option_invalid', `createControl has no option ${quote(stray)}, only env.`);

  const { by, close } = openControl(env);
  return { ...by({}), close };
}
