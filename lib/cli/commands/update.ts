import { InvalidArgumentError, Option } from 'commander';
import type { TenantDetails } from '../../control/tenants/get.ts';
import type { TenantUpdate } from '../../control/tenants/update.ts';
import { tenantPath } from '../api/paths.ts';
import { waitForWorker } from '../api/wait.ts';
import { type Define, WAIT_SECONDS } from '../define.ts';
import { usageError } from '../errors.ts';
import { metadataOption, readMetadata } from '../metadata.ts';
import { domainOf, outcome, tenantCard } from '../tenant-view.ts';

/** Commander would turn a `null` into an empty string. */
type Limit = number | 'default';

const UNIT_MS: Record<string, number> = { ms: 1, s: 1000, m: 60_000 };

export function updateCommand(define: Define): void {
  define<{ name?: string; metadata?: string; connections?: Limit; statementTimeout?: Limit }>({
    usage: 'update <tenant>',
    recorded: true,
    summary: "change a tenant's name, metadata or limits",
    details: 'What you leave out stays as it is. New metadata replaces all of the old.',
    options: [
      new Option('--name <text>', 'a name for people'),
      metadataOption(),
      new Option('--connections <count>', "the most that it may open; default is the fleet's").argParser(
        connections,
      ),
      new Option(
        '--statement-timeout <time>',
        "500ms, 5s, 2m ...; 0 is none, and default is the fleet's",
      ).argParser(timeout),
    ],
    waitsSeconds: WAIT_SECONDS,
    examples: [
      'tenantdb tenants update acme.com --name "Acme Group"',
      `tenantdb tenants update acme.com --metadata '{"plan":"gold"}'`,
      'tenantdb tenants update acme.com --connections 20 --statement-timeout 5s --reason "slowing the rest"',
    ],
    async run(session, domainOrId: string) {
      const { api, terminal, flags } = session;
      const hasLimits = (flags.connections ?? flags.statementTimeout) !== undefined;
      if (!hasLimits && (flags.name ?? flags.metadata) === undefined)
        throw usageError('Give --name, --metadata, --connections or --statement-timeout.');
      const orFleets = (limit?: Limit) => (limit === 'default' ? null : limit);
      const update: TenantUpdate = {
        name: flags.name,
        metadata: await readMetadata(terminal, flags.metadata),
        limits: hasLimits
          ? { connections: orFleets(flags.connections), statementTimeoutMs: orFleets(flags.statementTimeout) }
          : undefined,
      };
      const stored = await api.send<TenantDetails>('PATCH', tenantPath(domainOrId), update);
      const tenant = hasLimits ? await waitForWorker(session, stored) : stored;
      const done = `Updated ${domainOf(tenant)}.`;
      terminal.result(tenant, () => [hasLimits ? outcome(tenant, done) : done, '', ...tenantCard(tenant)]);
    },
  });
}

function connections(text: string): Limit {
  if (text === 'default') return text;
  if (/^[1-9]\d{0,8}$/.test(text)) return Number(text);
  throw new InvalidArgumentError('Give a whole number from 1 up, or default.');
}

function timeout(text: string): Limit {
  if (text === 'default') return text;
  const [, amount, unit = ''] = /^(\d{1,9})(ms|s|m)$/.exec(text === '0' ? '0s' : text) ?? [];
  const factor = UNIT_MS[unit];
  if (factor) return Number(amount) * factor;
  throw new InvalidArgumentError('Give a number and a unit (ms, s or m), such as 5s. Or give 0 or default.');
}
