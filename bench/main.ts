/** Prints each figure beside its target. Arguments choose groups: `make bench ARGS="serve mirror"`. */
import { availableParallelism, cpus } from 'node:os';
import { measureBuckets } from './buckets.ts';
import { measureCluster } from './cluster.ts';
import { measureGrowth, measurePeers } from './commands.ts';
import { growth } from './cost.ts';
import { measureLoad } from './load.ts';
import { type Row, ratio } from './measure.ts';
import { type Comparison, measureMirror } from './mirror.ts';
import { measureOperator } from './operator.ts';
import { measurePools } from './pools.ts';
import { measureRollouts, measureWarmNodes } from './prepull.ts';
import { measureReplicas } from './replicas.ts';
import { measureRewrite } from './rewrite.ts';
import { measureServe } from './serve.ts';
import { measureStore } from './store.ts';

async function operatorRows(): Promise<Row[]> {
  const { small, large } = await measureOperator();
  return [
    {
      work: 'The operator with 10,000 pods and 1,000 images: peak memory',
      figure: large.peakMB,
      unit: ' MB',
      atMost: 200,
    },
    { work: '… API writes in 30 idle seconds, but for its Lease', figure: large.idleWrites, unit: '', atMost: 0 },
    ratio('… time until all are Ready, against 1,000 pods', [large.convergeSeconds, small.convergeSeconds], ' s', {
      atMost: 10,
    }),
    ratio('… memory, against 1,000 pods', [large.peakMB, small.peakMB], ' MB', { atMost: 10 }),
    ...Object.keys(large.commands).map((name) =>
      growth(`\`larder ${name}\`, against 1,000 pods`, small.commands[name]!, large.commands[name]!),
    ),
  ];
}

async function mirrorRows(): Promise<Row[]> {
  const { oneLayer, fiveLayers, manyTags, unchanged, hugeBlob, manySteps } = await measureMirror();
  const row = (work: string, { larderSeconds, skopeoSeconds }: Comparison, atMost: number) =>
    ratio(work, [larderSeconds, skopeoSeconds], ' s', { atMost });
  return [
    row('Mirroring 500 MB in one layer, against skopeo', oneLayer, 0.8),
    row('… in five layers', fiveLayers, 0.8),
    row('40 two-platform tags at 20 ms a request, against skopeo', manyTags, 0.25),
    row('… again, with nothing changed', unchanged, 0.1),
    {
      work: '… manifest and blob GETs at the source in that',
      figure: unchanged.manifestOrBlobGets,
      unit: '',
      atMost: 0,
    },
    {
      work: 'Peak memory, up to a layer of 1 GB',
      figure: Math.max(...[oneLayer, fiveLayers, manyTags, hugeBlob].map(({ peakMiB }) => peakMiB)) * 1.048576,
      unit: ' MB',
      atMost: 200,
    },
    { work: 'Planning a file of 10,000 steps', figure: manySteps.seconds, unit: ' s' },
  ];
}

const GROUPS = {
  cluster: measureCluster,
  rollouts: measureRollouts,
  warm: measureWarmNodes,
  pools: measurePools,
  serve: measureServe,
  load: measureLoad,
  replicas: measureReplicas,
  store: measureStore,
  buckets: measureBuckets,
  operator: operatorRows,
  mirror: mirrorRows,
  commands: measureGrowth,
  peers: measurePeers,
  rewrite: measureRewrite,
};

function format({ work, figure, unit, atMost, atLeast, detail = '' }: Row): string {
  const missed = figure > (atMost ?? figure) || figure < (atLeast ?? figure);
  const target = atMost === undefined ? atLeast && `at least ${atLeast}${unit}` : `at most ${atMost}${unit}`;
  const shown = figure.toFixed(unit === '×' || unit === ' s' || unit === '%' ? 2 : 0);
  return `| ${work} | ${shown}${unit}${missed ? ' **missed**' : ''} | ${target ?? ''} | ${detail} |`;
}

const chosen = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(GROUPS);
const unknown = chosen.find((group) => !Object.hasOwn(GROUPS, group));
if (unknown) throw new Error(`there is no group ${unknown}; choose among ${Object.keys(GROUPS).join(', ')}`);

console.log(`${availableParallelism()} cores of ${cpus()[0]?.model}, Node ${process.version}\n`);
console.log('| Work | Measured | Target | From |\n|---|---|---|---|');
for (const group of chosen) for (const row of await GROUPS[group]()) console.log(format(row));
