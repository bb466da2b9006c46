import { DEFAULT_SETTINGS } from '../lib/model/settings.ts';
import { now } from '../lib/model/time.ts';
import { readAdminLogin } from '../lib/worker/clusters.ts';
import type { WorkerContext } from '../lib/worker/context.ts';
import { measure } from '../lib/worker/usage/measure.ts';
import { report, timed, withSpread } from './support/figures.ts';
import { withRig } from './support/rig.ts';

const TENANTS = 200;
const ROUNDS = 9;

/** How long the worker's one connection to a cluster is in use. */
export const usage = () =>
  withRig(async (rig) => {
    const { keyring, cluster, claimAll, work } = await rig.newFleet(
      'create table notes (id serial primary key)',
      TENANTS,
    );
    // This has the worker mark each database as its tenant's.
    for (const { id } of await claimAll()) await work('TenantUpdated', { tenantId: id });

    const settings = { ...DEFAULT_SETTINGS, clusters: [cluster] };
    const context = {
      keyring,
      settings,
      adminLogin: () => readAdminLogin(keyring.client, cluster),
    } as unknown as WorkerContext;
    const times = [];
    for (let round = 0; round < ROUNDS; round++) {
      times.push(
        await timed(async () => {
          const { readings } = (await measure(context, cluster, now(), undefined)).sample;
          if (readings.length !== TENANTS)
            throw new Error(`${readings.length} of ${TENANTS} tenants were measured.`);
        }),
      );
    }
    report('Measuring a cluster', ['Tenants', 'ms'], [[TENANTS, withSpread(times)]]);
  });
