import stringWidth from 'string-width';
import { printable, render, styled, type Text } from './text.ts';

export interface Table {
  head?: string[];
  /** Numbers and `right` are set to the right, as are the headings of their columns. */
  rows: Cell[][];
}

type Cell = Text | number | { right: string };

const isRight = (cell: Cell) => typeof cell === 'number' || (typeof cell === 'object' && 'right' in cell);

/** Latin, Greek and Cyrillic, where each character takes one column. Measuring the rest is far slower. */
const NARROW = /^[ -\u02ff\u0370-\u052f]*$/;

function widthOf(cell: Text): number {
  const text = printable(typeof cell === 'string' ? cell : cell.text);
  return NARROW.test(text) ? text.length : stringWidth(text);
}

/** One line a row and no borders, so that `grep` and `awk` work on it. */
export function renderTable({ head, rows }: Table, colour: boolean): string[] {
  const toRight = rows[0]?.map(isRight) ?? [];
  const widths: number[] = [];
  const measured = [...(head ? [head.map((name) => styled('bold', name))] : []), ...rows].map((row) =>
    row.map((given, column) => {
      const cell = isRight(given) ? String(typeof given === 'number' ? given : given.right) : given;
      const width = widthOf(cell);
      widths[column] = Math.max(widths[column] ?? 0, width);
      return { text: render(cell, colour), width };
    }),
  );
  return measured.map((row) =>
    row
      .map(({ text, width }, column) => {
        const padding = ' '.repeat((widths[column] ?? 0) - width);
        return toRight[column] ? padding + text : text + padding;
      })
      .join('  ')
      .trimEnd(),
  );
}
