import type { Env } from '../model/env.ts';
import type { Author } from '../model/history.ts';
import { Keyring } from '../registry/keyring.ts';
import { Table } from '../registry/table.ts';
import { ownName, type Reasoned, takeReason } from './author.ts';
import type { ControlContext } from './context.ts';
import { CHANGES, READS } from './operations.ts';
import { rethrowOutage } from './outage.ts';

type Operation<Args extends unknown[], Result> = (context: ControlContext, ...args: Args) => Promise<Result>;

/** Each object among the arguments may have a `reason`. If there is none, one is added at the end. */
type WithReason<Args extends unknown[]> = Args extends string[]
  ? [...Args, options?: Reasoned]
  : { [Index in keyof Args]: Args[Index] extends string ? Args[Index] : Args[Index] & Reasoned };

type Reads<Operations> = {
  [Name in keyof Operations]: Operations[Name] extends Operation<infer Args, infer Result>
    ? (...args: Args) => Promise<Result>
    : never;
};

type Changes<Operations> = {
  [Name in keyof Operations]: Operations[Name] extends Operation<infer Args, infer Result>
    ? (...args: WithReason<Args>) => Promise<Result>
    : never;
};

export type Methods = Reads<typeof READS> & Changes<typeof CHANGES>;

/** One set of connections to AWS, which `by` lends to each caller under their own name. */
export function openControl(env: Env) {
  const table = new Table(env);
  let opened: Keyring | undefined;
  const keyring = () => (opened ??= new Keyring(env));

  function by({ actor = ownName(env), reason }: Partial<Author>): Methods {
    async function call(name: string, operation: Operation<unknown[], unknown>, given: unknown[]) {
      const taken = given.map((arg) => (name in CHANGES ? takeReason(arg) : ([undefined, arg] as const)));
      const author = { actor, reason: taken.find(([own]) => own)?.[0] ?? reason };
      return operation({ table: table.by(author), keyring }, ...taken.map(([, arg]) => arg));
    }
    const methods = Object.entries({ ...READS, ...CHANGES }).map(([name, operation]) => [
      name,
      (...args: unknown[]) =>
        call(name, operation as Operation<unknown[], unknown>, args).catch(rethrowOutage),
    ]);
    return Object.fromEntries(methods) as Methods;
  }

  function close(): void {
    table.close();
    opened?.close();
  }

  return { by, close };
}
