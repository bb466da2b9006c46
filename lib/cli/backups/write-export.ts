import { createWriteStream } from 'node:fs';
import { mkdtemp, rename, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { removalOf } from '../../local/if-killed.ts';
import { bytes } from '../../model/describe.ts';
import type { Env } from '../../model/env.ts';
import { messageOf } from '../../model/errors.ts';
import { backupToSql } from '../../postgres/copy/to-sql.ts';
import { Bucket } from '../../registry/bucket.ts';
import { openBackup } from '../../worker/backups/stored.ts';
import { CliError } from '../errors.ts';
import type { Report } from '../terminal/progress.ts';

/**
 * Writes a backup to `file` as SQL, and resolves to the file's size. Damage can show at the very end, so the file gets
 * its name only when it is whole and on the disk.
 */
export async function writeExport(
  env: Env,
  { tenantId, backupId, file }: { tenantId: string; backupId: string; file: string },
  report: Report,
): Promise<number> {
  const bucket = new Bucket(env);
  // Beside the file, since a rename cannot cross file systems.
  const folder = await mkdtemp(join(dirname(file), '.tenantdb-export-'));
  const removeFolder = removalOf(folder);
  try {
    const backup = await openBackup(bucket, tenantId, backupId);
    const { rowBytes } = backup.manifest;
    async function* sql() {
      let written = 0;
      for await (const chunk of backupToSql(backup)) {
        written += chunk.length;
        report(Math.min(written, rowBytes), rowBytes, bytes(written));
        yield chunk;
      }
    }
    const partial = join(folder, 'partial');
    await pipeline(sql(), createWriteStream(partial, { mode: 0o600, flush: true }));
    await rename(partial, file);
    return (await stat(file)).size;
  } catch (error) {
    throw new CliError('work_failed', `Nothing was written to ${file}. ${messageOf(error)}`, {
      advice: [`To try again without a new backup, add: --backup ${backupId}`],
    });
  } finally {
    removeFolder();
    bucket.close();
  }
}
