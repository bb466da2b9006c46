import { readdirSync, readFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { build } from 'esbuild';
import { ROUTES } from '../admin-api/routes.ts';
import type { Files } from './files.ts';

/** Builds the page from the sources in `folder`, with its libraries inside, so that users install none of them. */
export async function bundlePage(folder: string): Promise<Files> {
  const routes = Object.entries(ROUTES).map(([name, { method, path }]) => [name, { method, path }]);
  const { outputFiles, metafile } = await build({
    absWorkingDir: folder,
    entryPoints: { console: 'main.tsx' },
    bundle: true,
    minify: true,
    format: 'esm',
    target: ['chrome120', 'firefox120', 'safari17.5'],
    define: {
      ADMIN_ROUTES: JSON.stringify(Object.fromEntries(routes)),
      'process.env.NODE_ENV': '"production"',
    },
    legalComments: 'none',
    outdir: 'out',
    write: false,
    metafile: true,
    logLevel: 'silent',
  });
  return new Map([
    ...outputFiles.map(({ path, contents }) => [basename(path), contents] as const),
    ...['index.html', 'icon.svg'].map((name) => [name, readFileSync(join(folder, name))] as const),
    ['LICENSES.txt', Buffer.from(licences(folder, Object.keys(metafile.inputs)))],
  ]);
}

function licences(folder: string, inputs: string[]): string {
  const packages = new Set(
    inputs.flatMap((input) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(input)?.[0] ?? []),
  );
  const texts = [...packages].sort().map((path) => {
    const read = (name: string) => readFileSync(join(folder, path, name), 'utf8');
    const { name, version, license } = JSON.parse(read('package.json')) as Record<string, string>;
    const file = readdirSync(join(folder, path)).find((entry) => /^(un)?licen[cs]e/i.test(entry));
    return `${name} ${version}, ${license}\n\n${file ? read(file).trim() : ''}`.trim();
  });
  return `${['The console holds these libraries.', ...texts].join('\n\n---\n\n')}\n`;
}
