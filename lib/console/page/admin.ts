import type { Methods } from '../../control/methods.ts';

const TOKEN = 'tenantdb token';

/** Takes the token out of the address, so that a view's address can be shared. Returns whether there was one. */
export function keepToken(): boolean {
  const given = /^#token=([\w-]+)$/.exec(location.hash)?.[1];
  if (!given) return false;
  localStorage.setItem(TOKEN, given);
  history.replaceState(null, '', location.pathname + location.search);
  return true;
}

/** Read once. If another run takes this port, a tab that is still open must not start to act on its fleet. */
let token: string | undefined;

/** A refusal by the fleet or by the console's server. `status` is 0 if nothing answered. */
export class Problem extends Error {
  readonly status: number;
  readonly code: string;

  constructor({ status = 0, code = 'internal_error', detail = 'The request failed.' }) {
    super(detail);
    this.status = status;
    this.code = code;
  }
}

export async function send<T>(method: string, path: string, body?: object): Promise<T> {
  const response = await fetch(path, {
    method,
    headers: { authorization: `Bearer ${(token ??= localStorage.getItem(TOKEN) ?? '')}` },
    body: body && JSON.stringify(body),
  }).catch(() => {
    throw new Problem({
      code: 'console_stopped',
      detail: 'The console has stopped. Start it again in your terminal.',
    });
  });
  const answer: unknown = response.status === 204 ? undefined : await response.json();
  if (!response.ok) throw new Problem(answer as object);
  return answer as T;
}

/** A URL drops `.` and `..`, which would turn a call on a tenant's domain into one on the tenant. */
function segment(text = ''): string {
  if (!/^\.{0,2}$|\//.test(text)) return encodeURIComponent(text);
  throw new Problem({ status: 400, code: 'request_invalid', detail: `"${text}" is not a name.` });
}

/** The strings among the arguments fill the path, in order. An object is the body, or the query. */
async function call({ method, path }: (typeof ADMIN_ROUTES)[string], args: unknown[]) {
  const names = args.filter((arg) => typeof arg === 'string');
  const input = args.find((arg) => typeof arg === 'object' && arg !== null) ?? {};
  const filled = path.replace(/\{\w+\}/g, () => segment(names.shift()));
  if (method !== 'GET' && method !== 'DELETE') return send(method, filled, input);
  const query = Object.entries(input).filter(([, value]) => value !== undefined && value !== '');
  return send(method, `${filled}?${new URLSearchParams(query).toString()}`);
}

/** The admin API, with the names and types of `tenantdb/control`. */
export const admin = Object.fromEntries(
  Object.entries(ADMIN_ROUTES).map(([name, route]) => [name, (...args: unknown[]) => call(route, args)]),
) as unknown as Methods;
