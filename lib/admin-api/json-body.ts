import { messageOf, TenancyError } from '../model/errors.ts';

// A body can hold a password, and the parsers' own errors quote their input. So these give only a cause and a place.

/** What is wrong, by how the text ends at the first character that JSON does not allow. */
const CAUSES: [ending: RegExp, cause: string][] = [
  [/,\s*[}\]]$/, 'a trailing comma before the bracket'],
  [/\\(u[\da-f]{0,3})?.$/is, 'a backslash that starts no escape (write \\\\ for one)'],
  [/[\t\r\n]$/, 'a line break or tab inside a value'],
  [/['‘’“”]$/, 'a quotation mark other than "'],
  [/[/#]$/, 'a comment'],
];

/** The value of a body in UTF-8, or in UTF-16 with a byte order mark. An empty body counts as `{}`. */
export function parseJsonBody(bytes: Buffer): unknown {
  const text = decodeBody(bytes);
  const json = text.trim();
  try {
    return JSON.parse(json || '{}');
  } catch {
    const good = longestStart(json.length, (length) => couldBecomeJson(json.slice(0, length)));
    const upToFault = json.slice(0, good + 1);
    const cause =
      good === json.length
        ? 'an early end, with a bracket or quotation mark still open,'
        : (CAUSES.find(([ending]) => ending.test(upToFault))?.[1] ?? 'an unexpected character');
    const place = placeAfter(text.slice(0, text.length - text.trimStart().length + good));
    throw new TenancyError('request_invalid', `The body is not valid JSON: it has ${cause} at ${place}.`);
  }
}

export function decodeBody(bytes: Buffer): string {
  const encoding = encodingOf(bytes);
  const read = (length: number, stream: boolean) => {
    try {
      return new TextDecoder(encoding, { fatal: true }).decode(bytes.subarray(0, length), { stream });
    } catch {
      return undefined;
    }
  };
  const text = read(bytes.length, false);
  if (text !== undefined) return text;
  const good = longestStart(bytes.length, (length) => read(length, true) !== undefined);
  throw new TenancyError(
    'request_invalid',
    `The body is not text in ${encoding} at ${placeAfter(read(good, true) ?? '')}. ` +
      'It may be in a code page, such as Windows-1252. Send it as UTF-8.',
  );
}

/** Windows PowerShell saves files in UTF-16, with a byte order mark. */
function encodingOf([first, second]: Buffer): string {
  if (first === 0xff && second === 0xfe) return 'UTF-16LE';
  return first === 0xfe && second === 0xff ? 'UTF-16BE' : 'UTF-8';
}

/** Whether the parser accepts the text, or objects only to its end. Not all of its errors give a position. */
function couldBecomeJson(start: string): boolean {
  try {
    JSON.parse(start);
    return true;
  } catch (error) {
    const position = / at position (\d+)( \(line \d+ column \d+\))?$/.exec(messageOf(error))?.[1];
    return messageOf(error) === 'Unexpected end of JSON input' || Number(position) >= start.length;
  }
}

/** The greatest length up to `most` that is good, by bisection. */
function longestStart(most: number, isGood: (length: number) => boolean): number {
  let [good, bad] = [0, most + 1];
  while (bad - good > 1) {
    const middle = (good + bad) >> 1;
    if (isGood(middle)) good = middle;
    else bad = middle;
  }
  return good;
}

function placeAfter(text: string): string {
  const lines = text.split(/\r\n|\r|\n/);
  return `line ${lines.length}, column ${[...(lines.at(-1) ?? '')].length + 1}`;
}
