import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import type { Server as HttpServer, IncomingMessage } from 'node:http';
import { type AddressInfo, createServer, type Server } from 'node:net';
import { codeOf } from '../model/errors.ts';

export const LOOPBACK = '127.0.0.1';

export async function listen(server: Server, port = 0): Promise<number> {
  await once(server.listen(port, LOOPBACK), 'listening');
  return (server.address() as AddressInfo).port;
}

const PORT_FAULTS: Record<string, string> = {
  EADDRINUSE: 'is already in use',
  EACCES: 'is not open to this user',
  ERR_SOCKET_BAD_PORT: 'does not exist',
};

/** For a port that the user chose with `--port`. */
export const listenAtChosen = (server: Server, port: number): Promise<number> =>
  listen(server, port).catch((error: unknown) => {
    const why = PORT_FAULTS[codeOf(error) ?? ''];
    throw why ? new Error(`Port ${port} ${why}. Choose another with --port.`, { cause: error }) : error;
  });

/** Reads an oversized body to its end, keeping none of it: a client still sending would not see the answer. */
export async function readBody(
  request: IncomingMessage,
  maxBytes: number,
  tooLarge: () => Error,
): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of request as AsyncIterable<Buffer>) {
    if ((size += chunk.length) <= maxBytes) chunks.push(chunk);
  }
  if (size > maxBytes) throw tooLarge();
  return Buffer.concat(chunks);
}

export async function close(server: HttpServer): Promise<void> {
  const closed = new Promise((resolve) => server.close(resolve));
  server.closeAllConnections();
  await closed;
}

export async function isFree(port: number): Promise<boolean> {
  const probe = createServer((socket) => socket.destroy());
  try {
    await listen(probe, port);
  } catch {
    return false;
  }
  await new Promise((resolve) => probe.close(resolve));
  return true;
}

/** A port below the system's range for outgoing connections, so that none takes it while its server restarts. */
export async function freePort(except: number[] = []): Promise<number> {
  for (let attempt = 0; attempt < 100; attempt++) {
    const port = randomInt(20_000, 32_000);
    if (!except.includes(port) && (await isFree(port))) return port;
  }
  throw new Error(`No free port on ${LOOPBACK} between 20000 and 32000.`);
}

/** Whether a `Host` header names this machine. A page that uses DNS rebinding sends its own site's name. */
export const isLocalHost = (host = ''): boolean => /^(127\.0\.0\.1|localhost|\[::1\])(:\d+)?$/i.test(host);
