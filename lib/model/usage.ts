export const USAGE_DAYS = 30;

/** What the worker last measured, for one tenant or a whole cluster. */
export interface Usage {
  measuredAt: string;
  sizeBytes: number;
  connections: number;
  /** Since the measurement before. The rates are absent at the first one, and after PostgreSQL's counters were reset. */
  transactionsPerSecond?: number;
  /** Seconds spent in statements for each second, waits included: how many were running at once, on average. */
  busy?: number;
}

export interface ClusterUsage extends Usage {
  /** How many connections the server has for logins without special rights. */
  maxConnections: number;
}

/** One hour of a tenant: its last size, its most connections and its average rates. */
export interface HourUsage extends Omit<Usage, 'measuredAt'> {
  /** When the hour began. */
  hour: string;
}

/** What PostgreSQL has counted for a database since some time in the past. */
export interface Counters {
  /** The database's own. Counters of another database do not compare. */
  oid: number;
  transactions: number;
  /** In statements that have ended. */
  activeMs: number;
  /** In statements that PostgreSQL has yet to report. */
  runningMs: number;
}

/** What the counters have gained, and over how long. */
export interface Gain {
  ms: number;
  transactions: number;
  busyMs: number;
}

/** One tenant in the last measurement of a cluster. */
export interface Reading {
  tenantId: string;
  sizeBytes: number;
  connections: number;
  counters: Counters;
  /** Since the measurement before. */
  last: Gain;
  /** In the hour of this measurement. */
  hour: Gain & { connections: number };
  /** Its database is no longer served here. The reading stays until the hour ends, for the sake of `hour`. */
  left?: boolean;
}

/** The last measurement of a cluster. */
export interface Sample {
  cluster: string;
  at: string;
  /** The server's own clock, which the counters' time is measured with, in milliseconds. */
  clock: number;
  /** When the server started. After a failover the counters are another server's. */
  startedAt: string;
  readings: Reading[];
}

export const NO_GAIN: Gain = { ms: 0, transactions: 0, busyMs: 0 };

export const hourOf = (time: string) => `${time.slice(0, 13)}:00:00.000Z`;

/** Nothing is known of a stretch in which the counters were reset, so it counts as no time at all. */
export function gainBetween(before: Counters | undefined, after: Counters, ms: number): Gain {
  if (before?.oid !== after.oid || ms <= 0) return NO_GAIN;
  const [transactions, activeMs] = [
    after.transactions - before.transactions,
    after.activeMs - before.activeMs,
  ];
  if (transactions < 0 || activeMs < 0) return NO_GAIN;
  return { ms, transactions, busyMs: Math.max(0, activeMs + after.runningMs - before.runningMs) };
}

/**
 * PostgreSQL reports a statement's time late: when its transaction ends, and only once its session has touched a table.
 * This keeps in `runningMs` what has been counted meanwhile, so that it does not count again when it is reported.
 */
export function withUnreported(
  before: Counters | undefined,
  after: Counters,
  ms: number,
  now: { active: number; inTransaction: boolean },
): Counters {
  if (!before || gainBetween(before, after, ms) === NO_GAIN) return after;
  const reported = after.activeMs - before.activeMs;
  if (reported > 0 && !now.inTransaction) return after;
  // With nothing reported, all that is known is how many are at work now, as some were before.
  const presumed = reported === 0 && before.runningMs > 0 ? now.active * ms : 0;
  return { ...after, runningMs: Math.max(after.runningMs, before.runningMs - reported + presumed) };
}

export const addGains = (a: Gain, b: Gain): Gain => ({
  ms: a.ms + b.ms,
  transactions: a.transactions + b.transactions,
  busyMs: a.busyMs + b.busyMs,
});

export const rounded = (value: number) => Math.round(value * 1000) / 1000;

export const ratesOf = ({ ms, transactions, busyMs }: Gain): Pick<Usage, 'transactionsPerSecond' | 'busy'> =>
  ms > 0 ? { transactionsPerSecond: rounded((transactions * 1000) / ms), busy: rounded(busyMs / ms) } : {};

const usageOf = ({ at }: Sample, { sizeBytes, connections, last }: Reading): Usage => ({
  measuredAt: at,
  sizeBytes,
  connections,
  ...ratesOf(last),
});

/** A tenant that has just moved is in the samples of two clusters. */
export function latestOfEach(samples: Sample[]): Map<string, Usage> {
  const usage = new Map<string, Usage>();
  for (const sample of samples.toSorted((a, b) => a.at.localeCompare(b.at)))
    for (const reading of sample.readings)
      if (!reading.left) usage.set(reading.tenantId, usageOf(sample, reading));
  return usage;
}

/** The hour of each tenant in these samples. One that moved in that hour is in two of them. */
export function hoursOf(samples: Sample[], hour: string): Map<string, HourUsage> {
  const totals = new Map<string, Reading>();
  const within = samples.filter(({ at }) => hourOf(at) === hour).sort((a, b) => a.at.localeCompare(b.at));
  const readings = within.flatMap((sample) => sample.readings);
  // The last one gives the size.
  for (const reading of [...readings.filter(({ left }) => left), ...readings.filter(({ left }) => !left)]) {
    const earlier = totals.get(reading.tenantId)?.hour ?? { ...NO_GAIN, connections: 0 };
    const connections = Math.max(earlier.connections, reading.hour.connections);
    totals.set(reading.tenantId, { ...reading, hour: { ...addGains(earlier, reading.hour), connections } });
  }
  return new Map(
    [...totals].map(([id, { sizeBytes, hour: total }]) => [
      id,
      { hour, sizeBytes, connections: total.connections, ...ratesOf(total) },
    ]),
  );
}
