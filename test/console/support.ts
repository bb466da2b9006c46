import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { CHROMIUM, launchBrowser } from '../../bench/support/browser.ts';

const AXE = readFileSync(createRequire(import.meta.url).resolve('axe-core/axe.min.js'), 'utf8');

// `npm test` installs no system packages. `.ci/run` does, and there these must run.
export const withChromium = CHROMIUM || process.env.REQUIRE_CHROMIUM ? describe : describe.skip;
if (withChromium !== describe)
  console.warn("The console's tests are skipped: install Chromium, or set CHROMIUM_BIN.");

/** Each test gets a new tab on the console at `url()`, and fails on a script error, a breach of the policy or a request elsewhere. */
export function useBrowser(url) {
  let browser, context, faults;
  const tab = {
    page: undefined,
    open: (path, hash = new URL(url()).hash) => tab.page.goto(`${new URL(url()).origin}${path}${hash}`),
    button: (name, within = tab.page) => within.getByRole('button', { name, exact: true }),
    link: (name) => tab.page.getByRole('link', { name, exact: true }),
    see: (text) => tab.page.getByText(text).first().waitFor(),
    path: () => tab.page.url().replace(new URL(url()).origin, ''),

    /** Presses a button, fills in the dialog's fields by their labels, and goes ahead. */
    async act(button, verb, fields = {}, within = tab.page) {
      await tab.button(button, within).click();
      const dialog = tab.page.getByRole('dialog');
      for (const [label, value] of Object.entries(fields)) await dialog.getByLabel(label).fill(value);
      await tab.button(verb, dialog).click();
      await tab.page.locator('body:not(:has(dialog)), dialog [role=alert]').waitFor();
      expect(await dialog.getByRole('alert').allInnerTexts()).toEqual([]);
    },

    /** What axe finds in the view, in both themes, once it has loaded. */
    async violations() {
      const { page } = tab;
      await page.locator('h1').waitFor({ state: 'attached' });
      await page.locator('.skeleton, [aria-busy=true]').first().waitFor({ state: 'detached' });
      await page.evaluate(AXE);
      const found = [];
      for (const colorScheme of ['light', 'dark']) {
        await page.emulateMedia({ colorScheme });
        const { violations, passes } = await page.evaluate('axe.run({ preload: false })');
        expect(passes.map(({ id }) => id)).toContain('color-contrast');
        found.push(
          ...violations.flatMap(({ id, nodes }) =>
            nodes.map(({ html }) => `${tab.path()} ${colorScheme} ${id}: ${html}`),
          ),
        );
      }
      return found;
    },
  };

  beforeAll(async () => void (browser = await launchBrowser()));
  afterAll(() => browser?.close());
  beforeEach(async () => {
    faults = [];
    context = await browser.newContext({ reducedMotion: 'reduce' });
    context.setDefaultTimeout(90_000);
    context.on('weberror', (error) => faults.push(error.error().message));
    context.on('dialog', (dialog) => faults.push(dialog.message()));
    context.on(
      'console',
      (line) =>
        line.type() === 'error' && !/^Failed to load resource/.test(line.text()) && faults.push(line.text()),
    );
    context.on(
      'request',
      (request) => /^(http:\/\/127\.0\.0\.1:|file:)/.test(request.url()) || faults.push(request.url()),
    );
    tab.page = await context.newPage();
  });
  afterEach(async () => {
    await context.close();
    expect(faults).toEqual([]);
  });
  return tab;
}
