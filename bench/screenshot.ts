// Draws the README's picture of the console, from a made-up fleet: node bench/screenshot.ts docs/console.png

import { commit } from '../lib/registry/commit.ts';
import { releaseWrite } from '../lib/registry/settings.ts';
import { launchBrowser } from './support/browser.ts';
import { consoleOn, makeUpFleet, SCHEMA_VERSION } from './support/made-up-fleet.ts';
import { withRig } from './support/rig.ts';

const [path = 'docs/console.png'] = process.argv.slice(2);

await withRig(async (rig) => {
  const fleet = await rig.newFleet('select 1', 0);
  const { busiest } = await makeUpFleet(fleet, 1240, 620);
  await commit(fleet.table, [releaseWrite({ digest: 'a'.repeat(64), schemaVersion: SCHEMA_VERSION })]);
  const [url, browser] = [await consoleOn(rig, fleet), await launchBrowser()];
  rig.teardown.add(() => browser.close());
  const page = await browser.newPage({
    viewport: { width: 1280, height: 850 },
    deviceScaleFactor: 1.5,
    timezoneId: 'UTC',
  });
  await page.goto(url.replace('/#', `/tenants/${busiest}?days=7#`));
  await page.locator('canvas').nth(3).waitFor();
  await page.screenshot({ path });
});
