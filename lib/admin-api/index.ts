// The admin API: HTTP routes over control's operations.

import { powertools } from '../control/handlers/powertools.ts';
import { openControl } from '../control/methods.ts';
import type { Env } from '../model/env.ts';
import { serveRoutes } from './http.ts';
import { ROUTES } from './routes.ts';

/** Registration is a function of its own, so that it can be given fewer permissions than the other routes. */
export const createRegisterHandler = (env: Env, telemetry = powertools(env)) =>
  serveRoutes([ROUTES.register], openControl(env), telemetry);

export function createAdminHandler(env: Env, telemetry = powertools(env)) {
  const routes = Object.values(ROUTES).filter((route) => route !== ROUTES.register);
  return serveRoutes(routes, openControl(env), telemetry);
}
