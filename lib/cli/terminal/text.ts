import { styleText } from 'node:util';

/** Characters that control a terminal or reorder the text around them. Joiners stay: many scripts need them. */
const CONTROL_CHARACTERS = /[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu;
const SHORT_ESCAPES: Record<string, string> = { '\n': '\\n', '\r': '\\r', '\t': '\\t' };

const escape = (character: string) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;

/** The text on one line, with its control characters escaped. */
export const printable = (text: string) =>
  text.replace(CONTROL_CHARACTERS, (character) => SHORT_ESCAPES[character] ?? escape(character));

/** `JSON.stringify` escapes only the first 32 control characters. */
export const printableJson = (value: unknown) =>
  JSON.stringify(value, null, 2).replace(CONTROL_CHARACTERS, (character) =>
    character === '\n' ? character : escape(character),
  );

export type Style = 'bold' | 'dim' | 'red' | 'green' | 'yellow';

/** Text from anywhere. Styles are kept beside it, so that all of it can be escaped as it is printed. */
export type Text = string | { text: string; style: Style };

export const styled = (style: Style, text: string): Text => ({ text, style });

export function render(text: Text, colour: boolean): string {
  if (typeof text === 'string') return printable(text);
  const safe = printable(text.text);
  return colour ? styleText(text.style, safe, { validateStream: false }) : safe;
}

/** In the order that people expect: 2 before 10. */
export const byName = new Intl.Collator('en', { numeric: true }).compare;

export const moment = (iso: string) => `${iso.slice(0, 10)} ${iso.slice(11, 16)} UTC`;

/** `a, b, c and 4 more`. */
export function some(names: string[], most: number): string {
  const shown = names.slice(0, most).join(', ');
  return names.length > most ? `${shown} and ${names.length - most} more` : shown;
}
