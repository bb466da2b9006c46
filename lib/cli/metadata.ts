import { existsSync } from 'node:fs';
import { Option } from 'commander';
import { parseJsonBody } from '../admin-api/json-body.ts';
import { messageOf, quote } from '../model/errors.ts';
import type { Metadata } from '../model/route.ts';
import { CliError, usageError } from './errors.ts';
import { readText } from './read-text.ts';
import type { Terminal } from './terminal/terminal.ts';

export const metadataOption = () =>
  new Option(
    '--metadata <json>',
    'a JSON object for handlers, or a file that holds one; - is standard input',
  );

export async function readMetadata(
  { process }: Terminal,
  given: string | undefined,
): Promise<Metadata | undefined> {
  if (given === undefined) return undefined;
  const isJson = /^\s*([{[]|null\s*$|$)/.test(given);
  if (!isJson && given !== '-' && !existsSync(given))
    throw usageError(
      `The metadata ${quote(given)} is neither a JSON object, such as '{"plan":"gold"}', nor a file.`,
    );
  const text = isJson ? given : await readText(given, process.stdin);
  const fault = (message: string) => new CliError(isJson ? 'usage_invalid' : 'file_invalid', message);
  // A shell leaves this when the command that was to write it fails. It must not clear the metadata.
  if (!text.trim()) throw fault('The metadata is empty. To clear it, give {}.');
  try {
    return parseJsonBody(Buffer.from(text)) as Metadata;
  } catch (error) {
    throw fault(messageOf(error).replace('The body', 'The metadata'));
  }
}
