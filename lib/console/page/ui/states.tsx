import type { UseQueryResult } from '@tanstack/preact-query';
import { CircleAlert, type LucideIcon } from 'lucide-preact';
import type { ComponentChildren } from 'preact';

export const Empty = ({
  icon: Icon,
  title,
  children,
}: {
  icon: LucideIcon;
  title: string;
  children?: ComponentChildren;
}) => (
  <div class="card empty">
    <Icon size={20} />
    <strong>{title}</strong>
    {children && <p class="muted">{children}</p>}
  </div>
);

export const Notice = ({
  tone,
  children,
}: {
  tone: 'bad' | 'warn' | 'info';
  children: ComponentChildren;
}) => (
  <div class={`notice ${tone}`} role={tone === 'bad' ? 'alert' : undefined}>
    <CircleAlert size={16} />
    {children}
  </div>
);

export const Failed = ({ error, retry, stale }: { error: Error; retry: () => void; stale?: boolean }) => (
  <Notice tone="bad">
    <p>
      {error.message}
      {stale && ' What you see below may be out of date.'}
    </p>
    <button onClick={retry}>Try again</button>
  </Notice>
);

export const Loading = ({ rows = 4 }) => (
  <div class="card skeleton" role="status" aria-label="Loading">
    {Array.from({ length: rows }, () => (
      <span />
    ))}
  </div>
);

/** Its children once there is an answer. If reading it again fails, the last answer stays under the error. */
export function Loaded<T>({
  query,
  rows,
  children,
}: {
  query: UseQueryResult<T>;
  rows?: number;
  children: (answer: T) => ComponentChildren;
}) {
  const { data, error, isPlaceholderData, refetch } = query;
  return (
    <>
      {error && <Failed error={error} retry={() => void refetch()} stale={data !== undefined} />}
      {data === undefined ? (
        !error && <Loading rows={rows} />
      ) : (
        <div class="stack" aria-busy={isPlaceholderData}>
          {children(data)}
        </div>
      )}
    </>
  );
}
