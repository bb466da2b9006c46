import type { ComponentChildren } from 'preact';
import { Link } from 'wouter-preact';
import type { TenantStatus } from '../../../model/route.ts';
import { tenantHref } from '../address.ts';

export type Tone = 'good' | 'warn' | 'bad' | 'info' | 'plain';

export const Badge = ({ tone, children }: { tone: Tone; children: string }) => (
  <span class={`badge ${tone}`}>{children}</span>
);

const TONES: Record<TenantStatus | 'running' | 'ready' | 'succeeded' | 'failed' | 'cancelled', Tone> = {
  provisioning: 'info',
  active: 'good',
  suspended: 'warn',
  deleted: 'plain',
  running: 'info',
  ready: 'good',
  succeeded: 'good',
  failed: 'bad',
  cancelled: 'plain',
};

export const Status = ({ of }: { of: keyof typeof TONES }) => <Badge tone={TONES[of]}>{of}</Badge>;

export const number = (value: number) => value.toLocaleString('en');

const EXACT = new Intl.DateTimeFormat('en-GB', {
  day: 'numeric',
  month: 'short',
  year: 'numeric',
  hour: '2-digit',
  minute: '2-digit',
  second: '2-digit',
  timeZoneName: 'short',
});
const RELATIVE = new Intl.RelativeTimeFormat('en', { numeric: 'always' });

/** In the browser's time zone, which it names. */
export const exactTime = (iso: string) => EXACT.format(new Date(iso));

function relativeTime(iso: string): string {
  const minutes = (Date.parse(iso) - Date.now()) / 60_000;
  if (Math.abs(minutes) < 1) return 'just now';
  if (Math.abs(minutes) < 60) return RELATIVE.format(Math.trunc(minutes), 'minute');
  return Math.abs(minutes) < 48 * 60
    ? RELATIVE.format(Math.trunc(minutes / 60), 'hour')
    : RELATIVE.format(Math.round(minutes / 1440), 'day');
}

export const Time = ({ at, exact }: { at: string; exact?: boolean }) => (
  <time dateTime={at} title={exact ? relativeTime(at) : exactTime(at)}>
    {exact ? exactTime(at) : relativeTime(at)}
  </time>
);

/** Without `of`, it shows only that work is going on. */
export const Bar = ({
  label,
  value,
  of,
  tone = 'info',
}: {
  label: string;
  value?: number;
  of?: number;
  tone?: Tone;
}) => {
  const percent = of && value !== undefined ? Math.min(100, (100 * value) / of) : undefined;
  return (
    <div
      class={`bar ${tone}`}
      role="progressbar"
      aria-label={label}
      aria-valuenow={percent && Math.round(percent)}
    >
      <span style={percent === undefined ? {} : { width: `${percent}%` }} />
    </div>
  );
};

export const Stat = ({
  label,
  value,
  children,
}: {
  label: string;
  value: string;
  children?: ComponentChildren;
}) => (
  <div class="stat">
    <span class="muted">{label}</span>
    <strong>{value}</strong>
    {children && <small class="muted">{children}</small>}
  </div>
);

export const TenantLink = ({ id, domain, tab }: { id: string; domain?: string; tab?: string }) => (
  <Link href={tenantHref(id, tab)}>{domain ?? id}</Link>
);
