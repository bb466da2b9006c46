import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { chromium } from 'playwright-core';

/** `CHROMIUM_BIN`, or the one on the path. Playwright's own download is not used. */
export const CHROMIUM =
  process.env.CHROMIUM_BIN ??
  (process.env.PATH ?? '')
    .split(delimiter)
    .flatMap((folder) => ['chromium', 'chromium-browser', 'google-chrome'].map((name) => join(folder, name)))
    .find((path) => existsSync(path));

export function launchBrowser() {
  if (!CHROMIUM) throw new Error('Install Chromium, or name it in CHROMIUM_BIN.');
  // It then looks up no name, so neither its own services nor the page can reach anything but this machine.
  const args = [
    '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
    '--disable-quic',
    '--no-proxy-server',
  ];
  return chromium.launch({ executablePath: CHROMIUM, args });
}
