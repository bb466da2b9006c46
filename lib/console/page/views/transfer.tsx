import type { TenantDetails, TransferDetails } from '../../../control/tenants/get.ts';
import { bytes, duration, stepOf, transferName } from '../../../model/describe.ts';
import type { MovePlan } from '../../../model/move.ts';
import { admin } from '../admin.ts';
import { Ask, type Question } from '../ui/ask.tsx';
import { Row } from '../ui/page.tsx';
import { Bar, Status, TenantLink, Time } from '../ui/values.tsx';

/** A restore, recovery, clone, drill or move: how far it is, or how it ended. */
export function Transfer({
  tenant,
  transfer,
  linked,
}: {
  tenant: TenantDetails;
  transfer: TransferDetails;
  linked?: boolean;
}) {
  const {
    status,
    startedAt,
    finishedAt = startedAt,
    cluster,
    backup,
    progress,
    plan,
    message,
    warning,
    undoBackup,
    dryRun,
  } = transfer;
  const title = (
    <span class="sentence">
      {transferName(transfer)}
      {linked && (
        <>
          {' '}
          of <TenantLink id={tenant.id} domain={tenant.domains[0]} />
        </>
      )}
      {cluster && ` to ${cluster}`}
    </span>
  );
  if (status !== 'running') {
    const remarks = [
      message,
      warning,
      dryRun && plan && planText(plan),
      undoBackup && `To undo it, restore the backup ${undoBackup}.`,
    ];
    return (
      <Row title={title} text={remarks.filter(Boolean).join(' ')}>
        <span class="muted">
          <Time at={finishedAt} />
        </span>
        <Status of={status} />
      </Row>
    );
  }
  // In the other steps, the bytes are those of an earlier one.
  const copied = transfer.step === 'copying' || transfer.step === 'loading' ? progress : undefined;
  const text = (
    <>
      <span class="sentence" role="status">
        {stepOf({ ...transfer, progress: copied })}
        {backup && `, from the backup ${backup}`}
      </span>
      {tenant.failure && !transfer.otherWorkPending && (
        <p class="bad">It will be tried again, after this error: {tenant.failure.message}</p>
      )}
      <Bar
        label={`Progress of the ${transferName(transfer)}`}
        value={copied?.bytes}
        of={copied?.totalBytes}
      />
    </>
  );
  return (
    <Row title={title} text={text}>
      <span class="muted">
        began <Time at={startedAt} />
      </span>
      <Ask question={() => stop(tenant, transfer)}>Stop…</Ask>
    </Row>
  );
}

function planText({ method, totalBytes, heldBytes, longPause, pauseMs, reasons }: MovePlan): string {
  return [
    method === 'replication' &&
      `${bytes(totalBytes - heldBytes)} would go by replication, while the tenant is served.`,
    reasons.length > 0 && `${bytes(heldBytes)} would be copied with writes held: ${reasons.join(' ')}`,
    `The pause would last ${longPause ? `about ${duration(pauseMs)}` : 'under a second'}.`,
  ]
    .filter(Boolean)
    .join(' ');
}

const stop = ({ id, domains }: TenantDetails, transfer: TransferDetails): Question => ({
  title: `Stop the ${transferName(transfer)} of ${domains[0]}?`,
  text: `What was copied so far is thrown away. ${transfer.kind === 'clone' ? 'The new tenant has no database, and holds its domain until you delete it.' : 'The tenant stays as it is.'}`,
  verb: 'Stop it',
  danger: true,
  async run({ reason }) {
    // While the dialog was open, it may have ended and another have begun.
    if ((await admin.get(id)).transfer?.id !== transfer.id)
      throw new Error(`That ${transferName(transfer)} has ended.`);
    await admin.cancelTransfer(id, { reason });
    return 'Stopping it.';
  },
});
