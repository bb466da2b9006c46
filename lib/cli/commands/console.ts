import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { Option } from 'commander';
import { type Define, wholeNumber } from '../define.ts';
import { stopSignal } from '../stop-signal.ts';
import type { Terminal } from '../terminal/terminal.ts';

export function consoleCommand(define: Define): void {
  define<{ port?: number; open: boolean }>({
    usage: 'console',
    summary: 'open the fleet in your browser',
    details:
      'It serves a page on 127.0.0.1 until you stop it, and signs its calls with your AWS credentials.',
    options: [
      new Option('--port <number>', 'the port to serve (default: a free one)').argParser(wholeNumber),
      new Option('--no-open', 'only print the address'),
    ],
    examples: ['tenantdb console', 'tenantdb console --port 4000 --no-open'],
    async run({ api, terminal, flags: { port = 0, open } }) {
      // A wrong address or credentials are explained here, where they can be put right.
      await api.get('status');
      const signal = stopSignal();
      const { startConsole } = await import('../../console/server.ts');
      const { url, stop } = await startConsole(api, port);
      terminal.result({ url }, () => [
        `The console for ${api.url.host} is at ${url}`,
        'Whoever has this address on this machine can act as you. Ctrl-C stops it.',
      ]);
      const clearUp = open ? openBrowser(url, terminal) : undefined;
      if (!signal.aborted) await once(signal, 'abort');
      clearUp?.();
      await stop();
    },
  });
}

/** Any user can read a command line, so the browser is given a private file that leads to the address. Returns what removes it. */
function openBrowser(url: string, terminal: Terminal): () => void {
  const folder = mkdtempSync(join(tmpdir(), 'tenantdb-'));
  const file = join(folder, 'console.html');
  writeFileSync(
    file,
    `<!doctype html><title>tenantdb</title><meta http-equiv="refresh" content="0; url=${url}">`,
    { mode: 0o600 },
  );
  const { BROWSER } = terminal.process.env;
  const opener = BROWSER || { darwin: 'open', win32: 'explorer' }[process.platform as string] || 'xdg-open';
  spawn(opener, [pathToFileURL(file).href], { stdio: 'ignore', detached: true })
    .on('error', () => terminal.note('No browser could be started. Open the address yourself.'))
    .unref();
  return () => rmSync(folder, { recursive: true, force: true });
}
