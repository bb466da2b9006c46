import { keepPreviousData, QueryClient, useQuery, type UseQueryResult } from '@tanstack/preact-query';
import type { READS } from '../../control/operations.ts';
import type { Methods } from '../../control/methods.ts';
import { MINUTE_MS } from '../../model/time.ts';
import { admin, Problem } from './admin.ts';

const CALM_MS = 15_000;
const LIVE_MS = 1000;

// The server is on this machine, so being offline does not matter. It has done its own retries.
export const cache = new QueryClient({
  defaultOptions: { queries: { retry: false, networkMode: 'always' } },
});

type Read = keyof typeof READS;
export type Answer<Name extends keyof Methods> = Awaited<ReturnType<Methods[Name]>>;

interface Options<T> {
  /** While this holds, it is read again every second, or every five once it has not changed for a minute. */
  live?: (answer: T) => boolean;
  /** Show the last answer until the one for new arguments is there. */
  keep?: boolean;
  /** Read it again only every two minutes, or after a change. */
  costly?: boolean;
}

/** When each answer was first seen. An answer that has not changed is the same object. */
const seenAt = new WeakMap<object, number>();

function isMoving(answer: object): boolean {
  if (!seenAt.has(answer)) seenAt.set(answer, Date.now());
  return Date.now() - seenAt.get(answer)! < MINUTE_MS;
}

/** Asking again would not help, and would take the view away while it waits. */
const isFinal = (error: Error | null) => error instanceof Problem && [401, 404].includes(error.status);

/** Reads from the admin API, and again from time to time while the tab is in view. */
export function useRead<Name extends Read>(
  name: Name,
  args: Parameters<Methods[Name]>,
  { live, keep, costly }: Options<Answer<Name>> = {},
): UseQueryResult<Answer<Name>> {
  const read = admin[name] as (...args: unknown[]) => Promise<object>;
  return useQuery({
    queryKey: ['read', name, ...args],
    queryFn: () => read(...args),
    placeholderData: keep ? keepPreviousData : undefined,
    staleTime: costly ? MINUTE_MS / 2 : 0,
    refetchOnWindowFocus: ({ state }) => !isFinal(state.error),
    refetchInterval({ state: { data, error } }) {
      if (isFinal(error)) return false;
      if (error || !data || !live?.(data as Answer<Name>)) return costly ? 2 * MINUTE_MS : CALM_MS;
      return isMoving(data) ? LIVE_MS : 5 * LIVE_MS;
    },
  });
}

export const refresh = () => cache.invalidateQueries({ queryKey: ['read'] });

/** `live` is for a view that shows work under way. */
export const useStatus = ({ live = false } = {}) =>
  useRead('status', [], {
    live: ({ rollout, transfers, clusters }) =>
      live &&
      (transfers.length > 0 ||
        [rollout, ...clusters.map(({ drain }) => drain)].some((work) => work?.status === 'running')),
  });
