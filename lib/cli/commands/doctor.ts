import { Option } from 'commander';
import type { CheckResult } from '../../model/checkup.ts';
import { count } from '../../model/describe.ts';
import { runCheckup } from '../checkup.ts';
import { type Define, WAIT_SECONDS, wholeNumber } from '../define.ts';
import type { Block } from '../terminal/terminal.ts';
import { type Style, styled } from '../terminal/text.ts';

const STYLES: Record<CheckResult['status'], Style> = { passed: 'green', failed: 'red', skipped: 'dim' };

export function doctorCommand(define: Define): void {
  define<{ cluster?: string }>({
    usage: 'doctor',
    summary: 'try the fleet end to end with a throwaway tenant',
    details: "It checks each cluster too, touches no other tenant's data, and removes the tenant at the end.",
    options: [
      new Option('--cluster <id>', 'the cluster to put the tenant on (default: any open one)'),
      new Option('--timeout <seconds>', 'how long to wait for the checks, and again for the removal')
        .argParser(wholeNumber)
        .default(WAIT_SECONDS),
    ],
    examples: ['tenantdb doctor', "tenantdb doctor --json | jq '.checks[] | select(.cure)'"],
    async run(session) {
      const checks = await runCheckup(session);
      const failed = checks.filter(({ status }) => status === 'failed').length;
      session.terminal.result({ ok: failed === 0, checks }, () => [
        ...lines(checks),
        '',
        failed > 0 ? styled('red', `${count(failed, 'check')} failed.`) : 'No check failed.',
      ]);
      if (failed > 0) session.terminal.markFailed();
    },
  });
}

const lines = (checks: CheckResult[]): Block[] => [
  {
    rows: checks.flatMap(({ name, cluster, status, detail, cure }) => [
      [styled(STYLES[status], status), cluster ? `${name} (${cluster})` : name, detail],
      ...(cure ? [['', '', styled('yellow', cure)]] : []),
    ]),
  },
];
