import { useSearchParams } from 'wouter-preact';

type Changes = Record<string, string | undefined>;

/** The part of a view's state that is in its address. Any change leaves the page that `cursor` names, unless it sets one. */
export function useAddress(): [Changes, (changes: Changes, options?: { replace: boolean }) => void] {
  const [params, setParams] = useSearchParams();
  function change(changes: Changes, options?: { replace: boolean }) {
    const all = {
      ...Object.fromEntries(new URLSearchParams(location.search)),
      cursor: undefined,
      ...changes,
    };
    setParams(
      Object.entries<string | undefined>(all).filter((entry): entry is [string, string] => !!entry[1]),
      options,
    );
  }
  return [Object.fromEntries(params), change];
}

export const oneOf = <T extends string>(choices: readonly T[], given: string | undefined) =>
  choices.find((choice) => choice === given);

export const tenantHref = (id: string, tab = '') => `/tenants/${encodeURIComponent(id)}${tab && `/${tab}`}`;
