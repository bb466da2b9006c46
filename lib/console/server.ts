// The console's server. It gives out the page to anyone, and passes admin calls on only for a caller with the token.
// The token is never a cookie: a browser would send that to every other port of 127.0.0.1 as well.

import { createHash, randomBytes, timingSafeEqual } from 'node:crypto';
import { createServer, type IncomingMessage } from 'node:http';
import { decodeBody } from '../admin-api/json-body.ts';
import { MAX_BODY_BYTES } from '../admin-api/request.ts';
import type { AdminApi } from '../cli/api/client.ts';
import { CliError, problemOf } from '../cli/errors.ts';
import { close, listenAtChosen, LOOPBACK, readBody } from '../local/net.ts';
import { TenancyError } from '../model/errors.ts';
import { type Files, readPageFiles } from './files.ts';

const HEADERS = {
  'content-security-policy':
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; " +
    "form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
  'cross-origin-opener-policy': 'same-origin',
  'cross-origin-resource-policy': 'same-origin',
  'referrer-policy': 'no-referrer',
  'x-content-type-options': 'nosniff',
  'cache-control': 'no-store',
};

const TYPES: Record<string, string> = {
  html: 'text/html',
  js: 'text/javascript',
  css: 'text/css',
  svg: 'image/svg+xml',
};

interface Reply {
  status: number;
  headers?: Record<string, string>;
  body?: string | Uint8Array;
}

export interface Console {
  /** It holds the token, after a `#`. */
  url: string;
  stop(this: void): Promise<void>;
}

const digest = (text: string) => createHash('sha256').update(text).digest();

export async function startConsole(api: AdminApi, port: number): Promise<Console> {
  const token = randomBytes(32).toString('base64url');
  let files: Promise<Files> | undefined;

  async function answer(request: IncomingMessage): Promise<Reply> {
    const { host = '', origin, authorization = '' } = request.headers;
    // A page that uses DNS rebinding sends its own site's name as the host.
    if (
      !hosts.includes(host.toLowerCase()) ||
      (origin !== undefined && origin !== `http://${host.toLowerCase()}`)
    )
      return problem(403, 'forbidden', `The console answers only its own page, at http://${hosts[0]}.`);
    const { pathname: path, search } = new URL(`http://${host}${request.url}`);

    if (path === '/fleet' || path.startsWith('/admin/')) {
      if (!timingSafeEqual(digest(authorization), digest(`Bearer ${token}`)))
        return problem(
          401,
          'token_invalid',
          'Open the address that the console printed. Each run has its own.',
        );
      return path === '/fleet'
        ? json(200, { host: api.url.host })
        : passOn(api, request, path.slice('/admin/'.length) + search);
    }
    if (request.method !== 'GET' && request.method !== 'HEAD')
      return problem(404, 'not_found', 'There is no such route.');
    return pageFile(await (files ??= readPageFiles()), path);
  }

  const server = createServer((request, response) => {
    void answer(request)
      .catch(failure)
      .then(({ status, headers, body }) => response.writeHead(status, { ...HEADERS, ...headers }).end(body));
  });
  const taken = await listenAtChosen(server, port);
  const hosts = [LOOPBACK, 'localhost'].map((name) => new URL(`http://${name}:${taken}`).host);

  return {
    url: `http://${hosts[0]}/#token=${token}`,
    stop: () => close(server),
  };
}

/** Of the caller's headers, only the idempotency key goes on. */
async function passOn(api: AdminApi, request: IncomingMessage, path: string): Promise<Reply> {
  const { method = 'GET', headers } = request;
  const tooLarge = () =>
    new TenancyError('request_too_large', `A body can have up to ${MAX_BODY_BYTES} bytes.`);
  const sent = await readBody(request, MAX_BODY_BYTES, tooLarge);
  const given = sent.length > 0 && method !== 'GET' && method !== 'HEAD' ? decodeBody(sent) : undefined;
  const { status, body } = await api.call(method, path, given, headers['idempotency-key']?.toString());
  return status === 204 ? { status } : json(status, body);
}

/** Every view has its own path, and they are all the one page. */
function pageFile(files: Files, path: string): Reply {
  const name = /^\/assets\/(.*)/.exec(path)?.[1] ?? 'index.html';
  const [body, type] = [files.get(name), TYPES[name.slice(name.lastIndexOf('.') + 1)]];
  if (!body || !type) return problem(404, 'not_found', 'There is no such file.');
  return { status: 200, headers: { 'content-type': `${type}; charset=utf-8` }, body };
}

/** The client has already taken out of the fleet's answer whatever could quote a credential. */
function failure(error: unknown): Reply {
  const { code, detail, status = 0 } = problemOf(error);
  if (error instanceof TenancyError) return problem(error.statusCode, code, detail);
  const isFleets = error instanceof CliError && !code.startsWith('api_') && status >= 400;
  return problem(isFleets ? status : 502, code, detail);
}

const json = (status: number, body: object, type = 'application/json'): Reply => ({
  status,
  headers: { 'content-type': type },
  body: JSON.stringify(body),
});

const problem = (status: number, code: string, detail: string) =>
  json(status, { status, code, detail }, 'application/problem+json');
