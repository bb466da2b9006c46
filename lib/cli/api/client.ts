import { setTimeout as sleep } from 'node:timers/promises';
import type { Page } from '../../control/paging.ts';
import type { Env } from '../../model/env.ts';
import { codeOf, type ErrorCode, messageOf } from '../../model/errors.ts';
import { parseObject } from '../../model/json.ts';
import { CliError } from '../errors.ts';
import type { Request, Signer } from './sign.ts';
import { isLoopback } from './target.ts';

const ATTEMPTS = 6;
const FIRST_PAUSE_MS = 250;
const MAX_PAUSE_MS = 10_000;
/** API Gateway gives up after 30 s. */
const ANSWER_TIMEOUT_MS = 35_000;
const PAGE_SIZE = '1000';

/** Nothing was done, so any request may be sent again. */
const NOT_PROCESSED = [429, 503];
/** It may have been done, so only a request that is safe to repeat is sent again. */
const ANSWER_LOST: unknown[] = [502, 504, 'ECONNRESET', 'EPIPE', 'UND_ERR_SOCKET'];

type Query = Record<string, string | undefined>;

export type Exchange = (request: Request) => Promise<Answer | { fault: unknown }>;

/** A client of the admin API, which signs and retries. Paths are those after `/admin/`. */
export class AdminApi {
  readonly url: URL;
  readonly #env: Env;
  readonly #exchange: Exchange;
  readonly #reason?: string;
  #signer?: Promise<Signer>;

  /** `reason` goes with every change. */
  constructor(
    url: URL,
    env: Env,
    { reason, exchange = overHttp }: { reason?: string; exchange?: Exchange } = {},
  ) {
    this.#reason = reason;
    this.#exchange = exchange;
    this.url = url;
    this.#env = env;
  }

  get<T>(path: string, query: Query = {}): Promise<T> {
    const given = Object.entries(query).filter((entry): entry is [string, string] => entry[1] !== undefined);
    return this.send('GET', given.length > 0 ? `${path}?${new URLSearchParams(given).toString()}` : path);
  }

  async pages<T extends { cursor?: string }>(path: string, query?: Query): Promise<T[]> {
    const pages: T[] = [];
    let cursor: string | undefined;
    do {
      const page: T = await this.get(path, { ...query, limit: PAGE_SIZE, cursor });
      pages.push(page);
      cursor = page.cursor;
    } while (cursor);
    return pages;
  }

  async list<T>(path: string, query?: Query): Promise<T[]> {
    return (await this.pages<Page<T>>(path, query)).flatMap(({ items }) => items);
  }

  /** The first `most` items, or all if that is 0. */
  async first<T>(path: string, most: number, query?: Query): Promise<{ items: T[]; more: boolean }> {
    if (most === 0) return { items: await this.list(path, query), more: false };
    const items: T[] = [];
    let cursor: string | undefined;
    do {
      const limit = String(Math.min(most - items.length, Number(PAGE_SIZE)));
      const page: Page<T> = await this.get(path, { ...query, limit, cursor });
      items.push(...page.items);
      cursor = page.cursor;
    } while (cursor && items.length < most);
    return { items, more: cursor !== undefined };
  }

  async send<T>(method: string, path: string, given?: object, idempotencyKey?: string): Promise<T> {
    const reason = method === 'GET' ? undefined : this.#reason;
    const inQuery = reason !== undefined && method === 'DELETE';
    const body = reason === undefined || inQuery ? given : { ...given, reason };
    const target = inQuery ? `${path}?reason=${encodeURIComponent(reason)}` : path;
    return (await this.call(method, target, body && JSON.stringify(body), idempotencyKey)).body as T;
  }

  /** Sends the text as it is. Any answer but a success is thrown. */
  async call(
    method: string,
    path: string,
    body?: string,
    idempotencyKey?: string,
  ): Promise<{ status: number; body: object }> {
    const request = {
      method,
      url: new URL(`admin/${path}`, this.url),
      headers: {
        ...(body && { 'content-type': 'application/json' }),
        ...(idempotencyKey && { 'idempotency-key': idempotencyKey }),
      },
      body,
    };
    // A signature spells a space as %20, and API Gateway need not take a + for one.
    request.url.search = request.url.search.replaceAll('+', '%20');
    const repeatable = method !== 'POST' || idempotencyKey !== undefined;

    for (let attempt = 1; ; attempt++) {
      const answer = await this.#exchange({ ...request, headers: await this.#sign(request) });
      const outcome = 'status' in answer ? answer.status : codeOf(answer.fault);
      const again = NOT_PROCESSED.includes(Number(outcome)) || (repeatable && ANSWER_LOST.includes(outcome));
      if (!again || attempt === ATTEMPTS) {
        if ('fault' in answer) throw unreachable(this.url, answer.fault);
        return { status: answer.status, body: bodyOf(this.url, answer) };
      }
      const backoffMs = FIRST_PAUSE_MS * 2 ** (attempt - 1) * (0.5 + Math.random() / 2);
      const askedMs = 'status' in answer ? answer.retryAfterMs : 0;
      await sleep(Math.min(Math.max(backoffMs, askedMs), MAX_PAUSE_MS));
    }
  }

  /** Requests to the local stack are not signed, so that it needs no AWS credentials. */
  async #sign(request: Request): Promise<Record<string, string>> {
    if (isLoopback(this.url)) return request.headers;
    this.#signer ??= import('./sign.ts').then(({ createSigner }) => createSigner(this.url, this.#env));
    return (await this.#signer)(request);
  }
}

interface Answer {
  status: number;
  text: string;
  retryAfterMs: number;
}

async function overHttp({ url, ...request }: Request): Promise<Answer | { fault: unknown }> {
  try {
    // Following a redirect would hand the body, which can hold a password, to another address.
    const signal = AbortSignal.timeout(ANSWER_TIMEOUT_MS);
    const response = await fetch(url, { ...request, redirect: 'manual', signal });
    const retryAfterMs = Number(response.headers.get('retry-after')) * 1000 || 0;
    return { status: response.status, text: await response.text(), retryAfterMs };
  } catch (error) {
    return { fault: (error as Error).cause ?? error };
  }
}

const unreachable = (url: URL, fault: unknown) =>
  new CliError('api_unreachable', `No answer from ${url.origin}: ${messageOf(fault)}.`, {
    advice: isLoopback(url) ? ['Is the local stack running? Start it with `tenantdb dev`.'] : [],
  });

function bodyOf(url: URL, { status, text }: Answer): object {
  const body = status === 204 ? {} : parseObject(text);
  if (status < 300 && body) return body;
  const { code, detail, message } = body ?? {};
  if (typeof code === 'string' && typeof detail === 'string') {
    throw new CliError(code as ErrorCode, detail, { status });
  }
  // For a bad signature, the lines after the first quote the request, session token and all.
  const said = typeof message === 'string' ? `: ${message.split('\n')[0]}` : '.';
  throw new CliError('api_refused', `${url.origin} answered ${status}${said}`, {
    status,
    advice: [adviceOn(status)],
  });
}

function adviceOn(status: number): string {
  if (status === 401 || status === 403) {
    return 'Check that your AWS credentials are current, and allow execute-api:Invoke on the admin API.';
  }
  return status === 429 || status >= 500
    ? 'Try again in a moment.'
    : "Check that this is the address of tenantdb's admin API.";
}
