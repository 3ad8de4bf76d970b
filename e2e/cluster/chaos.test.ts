/**
 * Rounds of pod starts, each under faults drawn from the seed. A round leaves every image a source, and its pods must
 * start while its faults last. FULL=1 runs the long form, and SEED=N another draw.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import * as fc from 'fast-check';
import { beforeAll } from 'vitest';
import { shared, test } from '../support/cluster/test.ts';
import { faults } from '../support/cluster/upstream.ts';
import { cutOffApiServer, cutOffCache, freeze, kill, reachesCache } from '../support/faults/parts.ts';
import { digestOf, imageOf, storedImage } from '../support/faults/pulls.ts';
import { installForFaults } from '../support/faults/release.ts';

const [ROUNDS, IMAGES] = process.env.FULL ? [20, 5] : [3, 3];
const NODES = ['node1', 'node2'];

/** Each takes a node and the round's registry, and gives what ends the fault. */
const OUTAGES = {
  'upstream refuses': ({ upstream }) => upstream.stop(),
  'upstream hangs': ({ upstream }) => void (upstream.fault = faults.hang()),
  'upstream gives 429': ({ upstream }) => void (upstream.fault = faults.status(429, { 'retry-after': '5' })),
  'upstream gives 503': ({ upstream }) => void (upstream.fault = faults.status(503)),
};
/** The kubelet ends these, so they may come with an outage. */
const CRASHES = {
  'cache killed': () => kill(shared, 'cache'),
  'Distribution killed': () => kill(shared, 'registry'),
  'proxy killed': ({ node }) => kill(shared, 'proxy', node),
  'operators killed': () => kill(shared, 'operator'),
};
/** These take the store, or the rewrite that leads to it, out of reach. */
const BLOCKS = {
  'cache frozen': () => freeze(shared, 'cache'),
  'Distribution frozen': () => freeze(shared, 'registry'),
  'cache cut off': ({ node }) => cutOffCache(shared, node),
  'proxy frozen': ({ node }) => freeze(shared, 'proxy', node),
  'operators frozen': () => freeze(shared, 'operator'),
  'webhooks killed': () => kill(shared, 'webhook'),
  'webhooks frozen': () => freeze(shared, 'webhook'),
  'API server cut off': () => cutOffApiServer(shared),
};
const FAULTS = { ...OUTAGES, ...CRASHES, ...BLOCKS };

const oneOf = (table) => fc.constantFrom(...Object.keys(table));
/** One pod cannot be hit twice, as it is no longer ready. */
const victimOf = (fault) => fault.split(' ')[0].replace('Distribution', 'cache');
const plan = fc.record({
  names: fc
    .oneof(
      { weight: 1, arbitrary: fc.tuple(oneOf(OUTAGES), oneOf(CRASHES)) },
      { weight: 2, arbitrary: fc.tuple(oneOf(BLOCKS), oneOf({ ...CRASHES, ...BLOCKS })) },
    )
    .filter(([first, second]) => victimOf(first) !== victimOf(second)),
  node: fc.constantFrom(...NODES),
  /** The first fault comes before the pods, and the second this long after. */
  delayMs: fc.integer({ min: 0, max: 2000 }),
});

beforeAll(() => installForFaults(shared));

async function playRound({ names: [first, second], node, delayMs }, { cluster, namespace }) {
  const upstream = await cluster.upstream();
  // Without an outage, every other image is new to the store.
  const isStored = (index) => first in OUTAGES || index % 2 === 0;
  const images = await Promise.all(
    Array.from({ length: IMAGES }, (_, index) =>
      isStored(index) ? storedImage({ cluster, namespace, upstream }) : upstream.push(`cold:${index}`),
    ),
  );
  const start = async (image, on) => {
    const began = performance.now();
    const pod = await namespace.runPod(image.name, { node: on });
    return { image, pod, seconds: (performance.now() - began) / 1000 };
  };

  await using ending = new AsyncDisposableStack();
  const inflict = async (name) => {
    const undo = await FAULTS[name]({ node, upstream });
    if (undo) ending.defer(undo);
  };
  await inflict(first);
  const starts = Promise.allSettled(images.flatMap((image) => NODES.map((on) => start(image, on))));
  await sleep(delayMs);
  await inflict(second);
  const results = await starts;
  await ending.disposeAsync();

  await Promise.all([namespace.kubectl(['delete', 'pods', '--all', '--wait=false']), cluster.larder.ready()]);
  await Promise.all([...NODES.map((name) => reachesCache(cluster, name)), upstream.close()]);
  return results;
}

test('every pod starts, with the right digest', { timeout: ROUNDS * 180_000 }, async ({
  cluster,
  namespace,
  expect,
}) => {
  const started = [];
  for (const round of await fc.sample(plan, { numRuns: ROUNDS, unbiased: true })) {
    const title = `${round.names.join(', then ')} (${round.node}, ${round.delayMs} ms)`;
    const results = await playRound(round, { cluster, namespace });
    expect(
      results.flatMap(({ reason }) => reason?.message ?? []),
      title,
    ).toEqual([]);
    const values = results.map(({ value }) => value);
    expect(
      values.map(({ pod }) => digestOf(pod)),
      title,
    ).toEqual(values.map(({ image }) => image.digest));
    console.info(`${title}: the last pod started in ${Math.max(...values.map((it) => it.seconds)).toFixed(0)} s`);
    started.push(...values);
  }

  expect(started).toHaveLength(ROUNDS * IMAGES * NODES.length);
  const seconds = started.map((it) => it.seconds).sort((a, b) => a - b);
  console.info({
    pods: started.length,
    throughLarder: started.filter(({ pod, image }) => imageOf(pod) !== image.name).length,
    restored: started.filter(({ pod }) => pod.metadata.annotations?.['larder.dev/restored']).length,
    medianSeconds: seconds[Math.floor(seconds.length / 2)].toFixed(1),
    longestSeconds: seconds.at(-1).toFixed(1),
  });
});
