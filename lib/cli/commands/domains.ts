import type { TenantDetails } from '../../control/tenants/get.ts';
import { normalizeDomain } from '../../model/domain.ts';
import { tenantPath } from '../api/paths.ts';
import type { Define } from '../define.ts';
import { titleOf } from '../tenant-view.ts';

const listing = ({ domains }: TenantDetails) => `Its domains: ${domains.join(', ')}`;

export function domainCommands(define: Define): void {
  define({
    usage: 'add <tenant> <domain>',
    recorded: true,
    summary: 'let a tenant be reached by another domain',
    examples: ['tenantdb domains add acme.com acme.co.uk'],
    async run({ api, terminal }, domainOrId: string, alias: string) {
      const domain = normalizeDomain(alias);
      const tenant = await api.send<TenantDetails>('PUT', tenantPath(domainOrId, 'domains', domain));
      terminal.result(tenant, () => [`Added ${domain} to ${tenant.name}. ${listing(tenant)}`]);
    },
  });

  define({
    usage: 'remove <tenant> <domain>',
    recorded: true,
    summary: 'take a domain from a tenant',
    details: 'Its last domain cannot be removed.',
    confirms: true,
    examples: ['tenantdb domains remove acme.com acme.co.uk'],
    async run({ api, terminal, confirm }, domainOrId: string, alias: string) {
      const domain = normalizeDomain(alias);
      const found = await api.get<TenantDetails>(tenantPath(domainOrId));
      if (!found.domains.includes(domain)) {
        return terminal.result(found, () => [`${found.name} has no domain ${domain}. ${listing(found)}`]);
      }
      if (found.domains.length > 1) await confirm(`stop routing ${domain} to ${titleOf(found)}`);
      const tenant = await api.send<TenantDetails>('DELETE', tenantPath(found.id, 'domains', domain));
      terminal.result(tenant, () => [`Removed ${domain} from ${tenant.name}. ${listing(tenant)}`]);
    },
  });
}
