import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

/** The page's files, by name. */
export type Files = Map<string, Uint8Array>;

/** The package has the page built, in a folder beside this code. From source it is built when it is first opened. */
export async function readPageFiles(): Promise<Files> {
  const folder = fileURLToPath(new URL('page', import.meta.url));
  if (import.meta.url.endsWith('.ts')) return (await import('./bundle.ts')).bundlePage(folder);
  return new Map(readdirSync(folder).map((name) => [name, readFileSync(join(folder, name))]));
}
