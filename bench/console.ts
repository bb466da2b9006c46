import type { Page } from 'playwright-core';
import { launchBrowser } from './support/browser.ts';
import { figure, report, timed, withSpread } from './support/figures.ts';
import { consoleOn, itemOf, makeUpFleet } from './support/made-up-fleet.ts';
import { type Fleet, type Rig, withRig } from './support/rig.ts';

const SIZES = [10_000, 100_000];
const ROUNDS = 7;
const HOURS_A_MONTH = 720;

type MadeUp = Awaited<ReturnType<typeof makeUpFleet>>;

/** Search, usage and the console on large registries: how long they take, and what DynamoDB would bill. */
export async function largeFleet(): Promise<void> {
  const columns: Record<string, string>[] = [];
  for (const size of SIZES) {
    await withRig(async (rig) => {
      const fleet = await rig.newFleet('select 1', 0);
      const madeUp = await makeUpFleet(fleet, size);
      columns.push({
        ...costs(madeUp),
        ...(await calls(fleet, madeUp)),
        ...(await views(rig, fleet, madeUp)),
      });
    });
  }
  const rows = Object.keys(columns[0] ?? {}).map((name) => [
    name,
    ...columns.map((column) => column[name] ?? ''),
  ]);
  report('A large fleet', ['', ...SIZES.map((size) => `${figure(size)} tenants`)], rows);
}

/** As DynamoDB counts an item: the names and values of its attributes. */
const sizeOf = (item: object): number =>
  Object.entries(item).reduce(
    (sum, [name, value]) =>
      sum +
      name.length +
      (value instanceof Uint8Array
        ? value.length
        : Buffer.byteLength(typeof value === 'string' ? value : (JSON.stringify(value) ?? ''))),
    0,
  );

function costs({ writes: { samples, hour, records } }: MadeUp) {
  const sizes = (writes: typeof hour) => writes.map(itemOf).map(sizeOf);
  const sum = (values: number[]) => values.reduce((a, b) => a + b, 0);
  // A transaction costs two units for each kilobyte that is begun.
  const units = (writes: typeof hour) => sum(sizes(writes).map((bytes) => 2 * Math.ceil(bytes / 1024)));
  const names = records.filter((write) => itemOf(write).pk === 'name');
  return {
    'Write units a month, millions': figure((HOURS_A_MONTH * (12 * units(samples) + units(hour))) / 1e6, 1),
    'Stored for 30 days, MB': figure((HOURS_A_MONTH * sum(sizes(hour).map((bytes) => bytes + 100))) / 1e6),
    'Last samples, MB': figure(sum(sizes(samples)) / 1e6, 2),
    'List of names, MB': figure(sum(sizes(names)) / 1e6, 1),
  };
}

async function rounds(jobs: Record<string, () => Promise<unknown>>): Promise<Record<string, string>> {
  const times = Object.keys(jobs).map((): number[] => []);
  for (let round = 0; round <= ROUNDS; round++)
    for (const [index, job] of Object.values(jobs).entries()) times[index]?.push(await timed(job));
  return Object.fromEntries(
    Object.keys(jobs).map((name, index) => [`${name}, ms`, withSpread(times[index]?.slice(1) ?? [])]),
  );
}

function calls({ control }: Fleet, { tenants, busiest }: MadeUp) {
  const expect = (found: number, wanted: number) => {
    if (found !== wanted) throw new Error(`${found} were found in place of ${wanted}.`);
  };
  return rounds({
    'Search with one match': async () =>
      expect((await control.list({ search: tenants[7]?.domains[0] })).items.length, 1),
    'Search with many, first 50': async () =>
      expect((await control.list({ search: 'bank', limit: 50 })).items.length, 50),
    'The 50 largest': async () => expect((await control.usage({ limit: 50 })).items.length, 50),
    "One tenant's 30 days": async () =>
      expect((await control.tenantUsage(busiest, { days: 30 })).hours.length >= 720 ? 1 : 0, 1),
  });
}

async function views(rig: Rig, fleet: Fleet, { tenants, busiest }: MadeUp) {
  const [url, browser] = [await consoleOn(rig, fleet), await launchBrowser()];
  rig.teardown.add(() => browser.close());
  const page = await browser.newPage();
  await page.goto(url);
  const open = (path: string, selector: string) =>
    page.goto(new URL(path, url).href).then(() => shown(page, selector));
  const domain = tenants[7]?.domains[0] ?? '';
  return rounds({
    'Console: open the overview': () => open('/', '.columns > :last-child .leaders'),
    'Console: open the tenants': () => open('/tenants', 'tbody tr:nth-child(50)'),
    'Console: next page': () =>
      changeOfRows(page, () => page.getByRole('button', { name: 'Next' }).dispatchEvent('click')),
    'Console: sort by size': () =>
      changeOfRows(page, () => page.getByRole('button', { name: 'Size' }).dispatchEvent('click')),
    'Console: search, with 250 ms of waiting for more keys': () =>
      changeOfRows(page, () => page.getByRole('searchbox').fill(domain)),
    'Console: open 30 days of charts': () => open(`/tenants/${busiest}?days=30`, '.chart:last-child canvas'),
  });
}

/** Looks at every frame. Playwright's own ways either look too seldom, or need the eval that the page's policy forbids. */
const until = (page: Page, condition: string) =>
  page.evaluate(`new Promise((resolve, reject) => {
    setTimeout(() => reject(new Error('The view did not change.')), 60000);
    (function look() { (${condition}) ? resolve() : requestAnimationFrame(look); })();
  })`);

const shown = (page: Page, selector: string) =>
  until(page, `document.querySelector(${JSON.stringify(selector)}) !== null`);

async function changeOfRows(page: Page, act: () => Promise<unknown>): Promise<void> {
  const rows = "document.querySelector('tbody').textContent";
  const before = await page.evaluate(rows);
  await act();
  await until(page, `${rows} !== ${JSON.stringify(before)}`);
}
