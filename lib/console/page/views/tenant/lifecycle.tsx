import type { FleetStatus } from '../../../../control/fleet/status.ts';
import type { TenantDetails } from '../../../../control/tenants/get.ts';
import { TRANSFER_NAMES } from '../../../../model/describe.ts';
import { DAY_MS, fromNow, now } from '../../../../model/time.ts';
import { admin } from '../../admin.ts';
import type { Question } from '../../ui/ask.tsx';
import { Input } from '../../ui/fields.tsx';
import { exactTime } from '../../ui/values.tsx';

export const suspend = ({ id, domains: [domain], adopted }: TenantDetails): Question => ({
  title: `Suspend ${domain}?`,
  text: `Its requests are refused${adopted ? ', within a minute or so,' : ' and its connections are ended,'} until you resume it. Its data is kept.`,
  verb: 'Suspend',
  danger: true,
  run: ({ reason }) => admin.suspend(id, { reason }).then(() => `Suspended ${domain}.`),
});

export const resume = ({ id, domains: [domain] }: TenantDetails): Question => ({
  title: `Resume ${domain}?`,
  text: 'Its requests are served again.',
  verb: 'Resume',
  run: ({ reason }) => admin.resume(id, { reason }).then(() => `Resumed ${domain}.`),
});

export function remove(tenant: TenantDetails, { retentionDays }: FleetStatus): Question {
  const {
    id,
    domains: [domain],
    status,
    adopted,
    checkup,
    expiresAt,
    transfer,
  } = tenant;
  const keptUntil = fromNow(status === 'provisioning' || checkup ? 0 : retentionDays * DAY_MS);
  const purgeAt = expiresAt && expiresAt < keptUntil ? expiresAt : keptUntil;
  const erased = adopted
    ? 'backups are erased, and its adopted database is left as it is'
    : 'database and backups are erased';
  const sentences = [
    'Its requests are refused.',
    transfer?.status === 'running' && `Its ${TRANSFER_NAMES[transfer.kind]} is stopped.`,
    purgeAt > now()
      ? `You can undo this until ${exactTime(purgeAt)}. Then its ${erased}.`
      : `This cannot be undone: its ${erased}.`,
  ];
  return {
    title: `Delete ${domain}?`,
    text: sentences.filter(Boolean).join(' '),
    verb: 'Delete tenant',
    danger: true,
    typed: domain,
    run: ({ reason }) => admin.delete(id, { reason }).then(() => `Deleted ${domain}.`),
  };
}

export const undelete = ({ id, domains: [domain] }: TenantDetails): Question => ({
  title: `Bring ${domain} back?`,
  text: 'It gets the status that it had, and catches up on migrations.',
  verb: 'Undo deletion',
  run: ({ reason }) => admin.restore(id, { reason }).then(() => `Brought ${domain} back.`),
});

export function purge(
  { id, domains: [domain], adopted }: TenantDetails,
  { forgotten }: FleetStatus,
): Question {
  const erased = [
    ...(adopted ? [] : ['its database']),
    ...forgotten.flatMap(({ database, tenant }) =>
      tenant?.id === id ? `its forgotten database ${database}` : [],
    ),
    'its record',
  ];
  return {
    title: `Erase ${domain} for good?`,
    text:
      `This erases ${erased.join(', ')} and all its backups, and cannot be undone. Clones, exports and the cluster's own ` +
      'backups remain. The history keeps the reason that you give here, so do not name the customer in it.',
    verb: 'Purge tenant',
    danger: true,
    typed: domain,
    run: ({ reason }) => admin.purge(id, { reason }).then(() => `Purging ${domain}.`),
  };
}

export const reset = ({ id, domains: [domain] }: TenantDetails): Question => ({
  title: `Reset ${domain}?`,
  text: 'All that was stored in this sandbox is erased, and it is filled from the seed again.',
  verb: 'Reset sandbox',
  danger: true,
  typed: domain,
  run: ({ reason }) => admin.reset(id, { reason }).then(() => `Resetting ${domain}.`),
});

export const rotate = ({ id, domains: [domain], adopted }: TenantDetails): Question => ({
  title: `Change the password of ${domain}?`,
  text: adopted
    ? 'Store the new password here, and then set it in PostgreSQL yourself. Your functions try both meanwhile.'
    : 'Its database gets a new, random password. No request fails.',
  fields: adopted && <Input name="password" type="password" label="New password" required />,
  verb: 'Change password',
  run: ({ password, reason }) => admin.rotate(id, { password, reason }).then(() => 'Changing the password.'),
});
