import { spawnSync } from 'node:child_process';
import { chmodSync, cpSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { resolve } from 'node:path';
import './install.js';

rmSync('dist', { recursive: true, force: true });
const tsc = ['node_modules/typescript/bin/tsc', '--project', 'tsconfig.build.json', ...process.argv.slice(2)];
const { status } = spawnSync(process.execPath, tsc, { stdio: 'inherit' });
if (status !== 0) process.exit(status ?? 1);

// Users get pg_dump's few files, and not the package that they come from, which would install PGlite too.
const { copyPgDump } = await import('../dist/lib/postgres/copy/pg-dump-files.js');
copyPgDump('dist/lib/postgres/copy');

const { bundlePage } = await import('../dist/lib/console/bundle.js');
mkdirSync('dist/lib/console/page');
for (const [name, contents] of await bundlePage(resolve('lib/console/page')))
  writeFileSync(`dist/lib/console/page/${name}`, contents);

chmodSync('dist/bin/tenantdb.js', 0o755);
for (const folder of ['migrations', 'schema-migrations', 'seed']) {
  cpSync(`functions/api/${folder}`, `dist/functions/api/${folder}`, { recursive: true });
}
