import type { KeyringDetails } from '../../control/fleet/keyring.ts';
import type { FleetStatus } from '../../control/fleet/status.ts';
import { after, poll, timedOut } from '../api/wait.ts';
import { type Define, type Session, WAIT_SECONDS } from '../define.ts';
import { CliError } from '../errors.ts';
import { withProgress } from '../terminal/progress.ts';

const FOLLOW = 'Follow it with: tenantdb status';

export function keyringCommands(define: Define): void {
  define({
    usage: 'rotate',
    recorded: true,
    summary: 'add a key, and seal every stored password with it',
    waitsSeconds: WAIT_SECONDS,
    examples: ['tenantdb keyring rotate'],
    async run(session) {
      const requested = await session.api.send<KeyringDetails>('POST', 'keyring/rotate');
      const keyring = session.flags.wait ? await rotation(session) : requested;
      session.terminal.result(keyring, () => [
        keyring.pending ? `Requested. ${FOLLOW}` : 'Rotated the keyring.',
      ]);
    },
  });
}

async function rotation({ api, terminal, flags }: Session): Promise<KeyringDetails> {
  async function check() {
    const { keyring, stuck } = await api.get<FleetStatus>('status');
    const failure = stuck.find(({ kind }) => kind === 'keyring');
    if (!failure) return keyring.pending ? undefined : keyring;
    throw new CliError('work_failed', `The worker could not rotate the keyring: ${failure.message}`, {
      advice: [`It will try again by itself. ${FOLLOW}`],
    });
  }
  const keyring = await withProgress(terminal, 'Resealing passwords', () =>
    poll(check, after(flags.timeout)),
  );
  if (keyring) return keyring;
  throw timedOut('The rotation is still pending', flags.timeout, `The work goes on. ${FOLLOW}`);
}
