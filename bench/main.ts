import { writeFileSync } from 'node:fs';
import { cpus, totalmem } from 'node:os';
import { Argument, program } from 'commander';
import { backups } from './backups.ts';
import { drawChart, type Panel } from './chart.ts';
import { coldStart } from './cold-start/index.ts';
import { largeFleet } from './console.ts';
import { files } from './memory/files.ts';
import { memory } from './memory/index.ts';
import { moves } from './moves.ts';
import { registration } from './registration.ts';
import { registry } from './registry.ts';
import { rollout } from './rollout.ts';
import { connecting, crowded, many, warm } from './routers/index.ts';
import { usage } from './usage.ts';

const BENCHMARKS: Record<string, () => Promise<Panel[] | void> | void> = {
  warm,
  many,
  crowded,
  connecting,
  cold: coldStart,
  registration,
  rollout,
  moves,
  registry,
  console: largeFleet,
  usage,
  memory,
  files,
  backups,
};

const names = Object.keys(BENCHMARKS);
program
  .name('npm run bench --')
  .description('Measures tenantdb beside its peers, on servers of its own. It fails on any wrong answer.')
  .addArgument(new Argument('[benchmarks...]', 'all of them by default').choices(names))
  .option('--chart <file>', 'draw the comparisons as an SVG')
  .parse();
const { chart } = program.opts<{ chart?: string }>();

const memoryGb = Math.round(totalmem() / 2 ** 30);
console.log(`${cpus().length} × ${cpus()[0]?.model}, ${memoryGb} GB, Node ${process.versions.node}`);
console.log('Brackets hold the middle half of the rounds.');

const panels: Panel[] = [];
for (const name of program.args.length > 0 ? program.args : names) {
  panels.push(...((await BENCHMARKS[name]?.()) ?? []));
}
if (chart) writeFileSync(chart, drawChart(panels));
