import { createHash } from 'node:crypto';
import { z } from 'zod';
import { APP_RIGHTS, MAX_SPARES, type Settings } from '../../model/settings.ts';
import { parse } from '../validation.ts';

/** The custom resource's properties. Those of version 0.1 have no `format`. */
export interface Properties {
  format?: string;
  /** JSON. */
  settings: string;
  release: string;
}

// CloudFormation resolves a port to a string.
const address = { host: z.string().min(1), port: z.coerce.number().int().min(1).max(65535) };
const count = z.int().min(0);

const deploymentInput = z.object({
  release: z.string().min(1),
  settings: z.looseObject({
    clusters: z.array(
      z.looseObject({
        ...address,
        id: z.string().min(1),
        tls: z.boolean(),
        adminSecret: z.string().min(1),
        capacity: count,
        readers: z.array(z.object(address)),
      }),
    ),
    spares: count.max(MAX_SPARES),
    extensions: z.array(z.string()),
    roleLimits: z.object({
      connections: z.int().min(1),
      statementTimeoutMs: count,
      idleInTransactionTimeoutMs: count,
      idleTimeoutMs: count,
    }),
    appRights: z.enum(APP_RIGHTS).optional(),
    lockTimeoutMs: z.int().min(1),
    rolloutConcurrency: z.int().min(1),
    retentionDays: z.number().min(0),
    historyDays: z.number().positive().optional(),
    backups: z
      .object({ everyHours: z.number().positive().optional(), retentionDays: z.number().positive() })
      .optional(),
  }),
});

export const parseProperties = ({ settings, release }: Properties): { settings: Settings; release: string } =>
  parse(deploymentInput, { settings: JSON.parse(settings) as unknown, release });

export const checksumOf = ({ settings, release }: Properties) =>
  createHash('sha256').update(`${release} ${settings}`).digest('hex');
