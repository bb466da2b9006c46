import type { UseQueryResult } from '@tanstack/preact-query';
import { ArrowDown, ChevronLeft, ChevronRight } from 'lucide-preact';
import type { ComponentChildren } from 'preact';
import type { Page } from '../../../control/paging.ts';
import { useAddress } from '../address.ts';
import { Loaded } from './states.tsx';

export interface Column<Item> {
  title: string;
  cell: (item: Item) => ComponentChildren;
  /** `figure` is set to the right, `fit` does not wrap, and `actions` has a heading only for screen readers. */
  kind?: 'figure' | 'fit' | 'actions';
  sort?: { order: 'ascending' | 'descending'; isCurrent: boolean; choose: () => void };
}

interface TableProps<Item> {
  label: string;
  items: Item[];
  keyOf: (item: Item, index: number) => string | number;
  columns: (Column<Item> | false)[];
}

export function Table<Item>({ label, items, keyOf, ...props }: TableProps<Item>) {
  const columns = props.columns.filter((column) => column !== false);
  return (
    <div class="card scrolls" role="group" aria-label={label} tabIndex={0}>
      <table>
        <thead>
          <tr>
            {columns.map(({ title, kind, sort }) => (
              <th key={title} scope="col" class={kind} aria-sort={sort?.isCurrent ? sort.order : undefined}>
                {sort ? (
                  <button onClick={sort.choose}>
                    {title}
                    <ArrowDown size={12} />
                  </button>
                ) : (
                  <span class={kind === 'actions' ? 'hidden' : undefined}>{title}</span>
                )}
              </th>
            ))}
          </tr>
        </thead>
        <tbody>
          {items.map((item, index) => (
            <tr key={keyOf(item, index)}>
              {columns.map(({ title, kind, cell }) => (
                <td key={title} class={kind}>
                  {cell(item)}
                </td>
              ))}
            </tr>
          ))}
        </tbody>
      </table>
    </div>
  );
}

/** A cursor leads only forward, so the way back is remembered for as long as the tab is open. */
const cameFrom = new Map<string, string | undefined>();

export function Pager({ next }: { next?: string }) {
  const [{ cursor }, change] = useAddress();
  if (!cursor && !next) return null;
  function go(to: string | undefined) {
    change({ cursor: to });
    scrollTo(0, 0);
  }
  function forward() {
    if (next === undefined || next === cursor) return;
    cameFrom.set(next, cursor);
    go(next);
  }
  // Not `disabled`, which would take the keyboard's focus from the button that was just pressed.
  return (
    <nav class="buttons pager" aria-label="Pages">
      <button aria-disabled={!cursor} onClick={() => cursor && go(cameFrom.get(cursor))}>
        <ChevronLeft size={14} />
        {!cursor || cameFrom.has(cursor) ? 'Previous' : 'First page'}
      </button>
      <button aria-disabled={!next} onClick={forward}>
        Next
        <ChevronRight size={14} />
      </button>
    </nav>
  );
}

/** One page of a list once it has loaded, and the way to the others. */
export function Paged<Item>({
  query,
  rows,
  children,
}: {
  query: UseQueryResult<Page<Item>>;
  rows?: number;
  children: (items: Item[]) => ComponentChildren;
}) {
  return (
    <Loaded query={query} rows={rows}>
      {({ items, cursor }) => (
        <>
          {children(items)}
          <Pager next={cursor} />
        </>
      )}
    </Loaded>
  );
}
