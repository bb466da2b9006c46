/** A session that is running a statement, or sits in an open transaction. */
export interface RunningQuery {
  /** Names this one statement of this one session, so that cancelling it can hit no later one. */
  id: string;
  tenantId: string;
  domain?: string;
  cluster: string;
  pid: number;
  /** `app` is the tenant's own login. `other` is a backup, a move, autovacuum or a person. */
  by: 'app' | 'migration' | 'other';
  state: 'running' | 'blocked' | 'idle in transaction';
  /** How long it has been in that statement, or idle. */
  seconds: number;
  transactionSeconds: number;
  /** The `pid` of each session that holds a lock which it waits for. */
  blockedBy: number[];
  /** Only if it was asked for, and never for `other`. Its first 1,500 bytes. For an idle session, its last statement. */
  statement?: string;
}

export interface Activity {
  takenAt: string;
  /** Those that block others first, and then the oldest transactions. */
  queries: RunningQuery[];
  /** How many more there are than the 100 listed. */
  more: number;
  /** The clusters that could not be looked at. */
  problems: { cluster: string; message: string }[];
}

export interface Cancellation {
  /** `ended` if the session was idle in a transaction, which only closing it ends. `gone` if the query had finished. */
  outcome: 'cancelled' | 'ended' | 'gone';
}

export type Question =
  | { kind: 'activity'; tenantId?: string; cluster?: string; statements: boolean }
  | { kind: 'cancel'; tenantId: string; queryId: string };

export const MAX_QUERIES = 100;
