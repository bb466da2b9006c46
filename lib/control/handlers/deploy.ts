import type { Env } from '../../model/env.ts';
import { randomId } from '../../model/ids.ts';
import { fromNow, MINUTE_MS, now } from '../../model/time.ts';
import { Table } from '../../registry/table.ts';
import { isDeployed, startDeployment } from '../deployments/forward.ts';
import type { Properties } from '../deployments/properties.ts';
import { isRollback, rollBack } from '../deployments/rollback.ts';
import { powertools } from './powertools.ts';

/** How long a rollback waits for its rollout, which then goes on without it. The provider would fail it at 55. */
const ROLLBACK_MS = 15 * MINUTE_MS;

/** An event of the CDK's custom-resource provider. It adds what `onEvent` answered for `isComplete`. */
export interface DeployEvent {
  RequestType: 'Create' | 'Update' | 'Delete';
  ResourceProperties: Properties;
  OldResourceProperties?: Properties;
  PhysicalResourceId?: string;
  Data?: { RolloutId?: string; RollbackUntil?: string };
}

/** The custom resource that holds `cdk deploy` until every database is migrated. Deleting it touches no database. */
export function createDeployHandlers(env: Env, { log } = powertools(env)) {
  const table = new Table(env).by({ actor: 'deployment' });

  async function start(event: DeployEvent): Promise<DeployEvent['Data']> {
    const { RequestType, ResourceProperties, OldResourceProperties } = event;
    if (RequestType === 'Update' && (await isRollback(env, table, log, ResourceProperties))) {
      // `isComplete` does the work, because the provider calls it again until it has succeeded.
      return { RolloutId: randomId('r'), RollbackUntil: fromNow(ROLLBACK_MS) };
    }
    return { RolloutId: await startDeployment(table, ResourceProperties, OldResourceProperties) };
  }

  async function hasEnded({ ResourceProperties, Data = {} }: DeployEvent): Promise<boolean> {
    const { RolloutId = '', RollbackUntil } = Data;
    // The local stack has no CloudFormation, and so nothing that could roll back.
    if (!RollbackUntil) return isDeployed(table, RolloutId, Boolean(env.TENANTDB_STACK));
    if (now() < RollbackUntil) return rollBack(table, log, RolloutId, ResourceProperties);
    log.error('The rollback ends without waiting any longer for its rollout.', { rolloutId: RolloutId });
    return true;
  }

  return {
    onEvent: async (event: DeployEvent) => {
      const { RequestType, PhysicalResourceId = 'tenantdb-rollout' } = event;
      if (RequestType === 'Delete') return { PhysicalResourceId };
      return { PhysicalResourceId, Data: await start(event) };
    },
    isComplete: async (event: DeployEvent) => ({
      IsComplete: event.RequestType === 'Delete' || (await hasEnded(event)),
    }),
  };
}
