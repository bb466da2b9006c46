import type { ClusterDetails } from '../../control/fleet/clusters.ts';
import { pathOf } from '../api/paths.ts';
import type { Define } from '../define.ts';

const SUMMARIES = {
  close: 'put no new tenants on a cluster; those it has stay',
  open: 'let a closed cluster take new tenants again',
};

export function clusterCommands(define: Define): void {
  for (const [action, summary] of Object.entries(SUMMARIES)) {
    define({
      usage: `${action} <cluster>`,
      recorded: true,
      summary,
      details: '`tenantdb status` lists the clusters.',
      examples: [`tenantdb clusters ${action} local-1`],
      async run({ api, terminal }, id: string) {
        const cluster = await api.send<ClusterDetails>('POST', pathOf('clusters', id, action));
        terminal.result(cluster, () => [`${id} is ${cluster.closed ? 'closed' : 'open'} to new tenants.`]);
      },
    });
  }
}
