import type { Methods } from '../control/methods.ts';
import { FLEET_ROUTES } from './fleet-routes.ts';
import type { AdminRoute } from './http.ts';
import { TENANT_ROUTES } from './tenant-routes.ts';

/** One route for each operation of control. The handlers, `openapi.json` and the console's client are made from this table. */
export const ROUTES = { ...TENANT_ROUTES, ...FLEET_ROUTES } satisfies Record<keyof Methods, AdminRoute>;
