/**
 * Each command that needs no cluster, on an input and on a tenth of it, and beside skopeo and crane. The registries are
 * in memory, so that they take little of the processor.
 */
import { mkdtempDisposable, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { toolsDirectory } from '../scripts/paths.ts';
import { randomImage } from '../test/support/images.ts';
import { TestRegistry } from '../test/support/registry.ts';
import { type Cost, costOf, describeCost, growth, LARDER } from './cost.ts';
import { gzipLike, median, type Row } from './measure.ts';

const LATENCY_MS = 20;
const RUNS = Number(process.env.RUNS ?? 3);
const CRANE = join(toolsDirectory, 'interop/usr/bin/crane');

async function startScene() {
  await using stack = new AsyncDisposableStack();
  const start = async () => stack.adopt(await new TestRegistry().start(), (registry) => registry.stop());
  const [from, to] = [await start(), await start()];
  const { path: cwd } = stack.use(await mkdtempDisposable(join(tmpdir(), 'larder-bench-')));
  const words = (line: string) => line.replaceAll('FROM', from.host).replaceAll('TO', to.host).split(' ');
  /** Runs a command against an empty target. `FROM` and `TO` stand for the registries. */
  function measure(program: string[], line: string, input?: string): Promise<Cost> {
    to.repositories.clear();
    for (const { requests } of [from, to]) requests.length = 0;
    return costOf([...program, ...words(line)], { cwd, input });
  }
  const larder = (line: string, input?: string) => measure(LARDER, `${line} --plain-http=FROM --plain-http=TO`, input);
  return Object.assign(stack.move(), { from, to, cwd, measure, larder });
}

function times<T>(count: number, make: (index: number) => T): T[] {
  return Array.from({ length: count }, (_, index) => make(index));
}

/** Each command's cost. The names give the inputs at a scale of 10. */
async function costsAt(scale: number): Promise<Record<string, Cost>> {
  await using scene = await startScene();
  const { from, to, cwd, larder, measure } = scene;
  const names = times(150 * scale, (tag) => `${from.host}/many:${tag}`);
  for (const tag of names.keys()) from.add(`many:${tag}`, randomImage());
  const wide = from.add('wide:1', randomImage({ layers: times(12 * scale, () => 100_000) }));
  from.add('large:1', randomImage({ layers: [20_000_000 * scale] }));
  for (let tag = 0; tag < 20_000 * scale; tag++) from.repository('tagged').tags.set(`v${tag}`, wide.digest);
  const sync = names.map((source, tag) => ({ source, target: `${to.host}/many:${tag}`, type: 'image' }));
  await writeFile(join(cwd, 'sync.json'), JSON.stringify({ sync }));
  const pods = names.map((image) => `---\nkind: Pod\nspec: {containers: [{image: "${image}"}]}\n`).join('');
  return {
    '`copy --all-tags`, 1,500 images': await larder('copy --all-tags FROM/many TO/many'),
    '… into a layout': await larder('copy --all-tags FROM/many ocidir://layout'),
    '… from a layout': await larder('copy --all-tags ocidir://layout TO/many'),
    '`export`, 1,500 images': await larder(`export --to=many.tar ${names.join(' ')}`),
    '`import`, 1,500 images': await larder('import many.tar TO/'),
    '`sync once`, 1,500 steps': await larder('sync once sync.json'),
    '`sync check`': await larder('sync check sync.json'),
    '`sync plan`': await larder('sync plan sync.json'),
    '`sync convert`': await larder('sync convert sync.json'),
    '`images`, 1,500 pods': await measure(LARDER, 'images', pods),
    '`rewrite --pin`': await larder('rewrite --pin', pods),
    '`rewrite --copy-to`': await larder('rewrite --copy-to=TO/in', pods),
    '`copy`, 120 layers': await larder('copy FROM/wide:1 TO/wide'),
    '`inspect`, 120 layers': await larder('inspect FROM/wide:1'),
    '`copy`, 200 MB': await larder('copy FROM/large:1 TO/large'),
    '`export`, 200 MB': await larder('export FROM/large:1 --to=large.tar'),
    '`import`, 200 MB': await larder('import large.tar TO/large'),
    '`tags`, 200,000': await larder('tags FROM/tagged'),
  };
}

export async function measureGrowth(): Promise<Row[]> {
  const [small, large] = [await costsAt(1), await costsAt(10)];
  return Object.keys(large).map((work) => growth(`${work}, against a tenth`, small[work]!, large[work]!));
}

/**
 * The same job for Larder, skopeo and crane. Each import reads what that program's export wrote. For crane that is a
 * directory, since its tar is Docker's, which does not keep an image's digest.
 */
function jobsOn(name: string): [string, string, string, string][] {
  const skopeo = 'copy --quiet --src-tls-verify=false --dest-tls-verify=false';
  return [
    [
      'copy',
      `copy FROM/${name} TO/app`,
      `${skopeo} docker://FROM/${name} docker://TO/app:1`,
      `copy FROM/${name} TO/app:1`,
    ],
    [
      'export',
      `export FROM/${name} --to=l.tar`,
      `${skopeo} docker://FROM/${name} oci-archive:s.tar`,
      `pull --format=oci FROM/${name} crane`,
    ],
    ['import', 'import l.tar TO/app', `${skopeo} oci-archive:s.tar docker://TO/app:1`, 'push crane TO/app:1'],
  ];
}

export async function measurePeers(): Promise<Row[]> {
  await using scene = await startScene();
  const { from, to, cwd, larder, measure } = scene;
  for (const registry of [from, to]) registry.inject(() => sleep(LATENCY_MS));
  from.add('wide:1', randomImage({ layers: times(120, () => gzipLike(100_000)) }));
  from.add('large:1', randomImage({ layers: times(5, () => gzipLike(40_000_000)) }));
  for (let tag = 0; tag < 100; tag++) from.add(`many:${tag}`, randomImage({ layers: [gzipLike(10_000)] }));
  const sync = 'sync --src-tls-verify=false --dest-tls-verify=false --src=docker --dest=docker FROM/many TO';
  const jobs = [
    ...jobsOn('wide:1').map(([verb, ...lines]) => [`\`${verb}\`, 120 layers`, ...lines]),
    ...jobsOn('large:1').map(([verb, ...lines]) => [`\`${verb}\`, 200 MB`, ...lines]),
    ['`copy`, 100 tags', 'copy --all-tags FROM/many TO/many', sync, 'copy --all-tags FROM/many TO/many'],
  ];
  const rows: Row[] = [];
  for (const [work, own, skopeo, crane] of jobs) {
    const runs: Cost[][] = [];
    for (let run = 0; run < RUNS; run++) {
      // crane would keep the blobs of an earlier pull, and the others would pay for deleting an earlier archive.
      if (crane!.startsWith('pull'))
        for (const output of ['l.tar', 's.tar', 'crane']) await rm(join(cwd, output), { recursive: true, force: true });
      runs.push([await larder(own!), await measure(['skopeo'], skopeo!), await measure([CRANE], crane!)]);
    }
    const seconds = [0, 1, 2].map((program) => median(runs.map((costs) => costs[program]!.seconds)));
    const detail = ['Larder', 'skopeo', 'crane'].map(
      (program, at) => `${program} ${seconds[at]!.toFixed(2)} s, using ${describeCost(runs[0]![at]!)}`,
    );
    const figure = seconds[0]! / Math.min(...seconds.slice(1));
    rows.push({
      work: `${work}, at 20 ms a request, against the faster peer`,
      figure,
      unit: '×',
      atMost: 0.8,
      detail: detail.join('; '),
    });
  }
  return rows;
}
