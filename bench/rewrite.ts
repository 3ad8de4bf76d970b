/** How `larder rewrite` scales with its input. Each run is a process of its own, so that its peak memory is its own. */
import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { stringify } from 'yaml';

const MAIN = join(import.meta.dirname, '../cli/main.ts');
/** `maxRSS` would not do: in a child, it starts at the parent's size. */
const REPORT = `data:text/javascript,import { readFileSync } from 'node:fs';
  process.on('exit', () => console.error(readFileSync('/proc/self/status', 'utf8')))`;
const RUNS = 3;

export interface Cost {
  readonly seconds: number;
  readonly peakMiB: number;
}

export interface Scaling {
  readonly input: string;
  readonly small: Cost;
  readonly large: Cost;
}

export interface RewriteFigures {
  readonly empty: Cost;
  readonly scaling: readonly Scaling[];
  /** Until each is refused. */
  readonly aliasBomb: Cost;
  readonly deepNesting: Cost;
}

function deployment(index: number): object {
  const labels = () => ({ 'app.kubernetes.io/name': `app-${index}`, 'app.kubernetes.io/part-of': 'shop' });
  const env = Array.from({ length: 8 }, (_, n) => ({ name: `SETTING_${n}`, value: `value ${n}` }));
  const containers = [{ name: 'app', image: `quay.io/team/app-${index}:1.2.3`, ports: [{ containerPort: 80 }], env }];
  const template = { metadata: { labels: labels() }, spec: { containers } };
  const spec = { replicas: 2, selector: { matchLabels: labels() }, template };
  return { apiVersion: 'apps/v1', kind: 'Deployment', metadata: { name: `app-${index}`, labels: labels() }, spec };
}

const SHAPES: Record<string, (items: object[]) => string> = {
  'YAML documents': (items) => items.map((item) => `---\n${stringify(item)}`).join(''),
  'one YAML List': (items) => stringify({ apiVersion: 'v1', kind: 'List', items }),
  'one line of JSON': (items) => JSON.stringify({ apiVersion: 'v1', kind: 'List', items }),
};

function inputOf(shape: (items: object[]) => string, bytes: number): string {
  const items = (length: number) => Array.from({ length }, (_, index) => deployment(index));
  return shape(items(Math.round((bytes * 1000) / shape(items(1000)).length)));
}

/** The fastest of a few runs. */
function cost(input: string, expectedStatus = 0): Cost {
  const runs = Array.from({ length: RUNS }, () => {
    const started = performance.now();
    const args = ['--import', REPORT, MAIN, 'rewrite', '--registry=mirror.test'];
    const { status, stdout, stderr } = spawnSync(process.execPath, args, {
      input,
      encoding: 'utf8',
      maxBuffer: 2 ** 30,
    });
    const seconds = (performance.now() - started) / 1000;
    const expected = expectedStatus === 0 ? input.replaceAll('quay.io', 'mirror.test/quay.io') : '';
    if (status !== expectedStatus || stdout !== expected) throw new Error(`larder rewrite went wrong: ${stderr}`);
    return { seconds, peakMiB: Number(/VmHWM:\s+(\d+)/.exec(stderr)?.[1]) / 1024 };
  });
  return runs.reduce((best, run) => (run.seconds < best.seconds ? run : best));
}

export function measureRewrite(): RewriteFigures {
  const empty = cost('');
  const scaling = Object.entries(SHAPES).map(([input, shape]) => ({
    input,
    small: cost(inputOf(shape, 1e6)),
    large: cost(inputOf(shape, 1e7)),
  }));
  const levels = Array.from(
    { length: 30 },
    (_, n) => `a${n + 1}: &a${n + 1} [${Array(9).fill(`*a${n}`).join(', ')}]\n`,
  );
  return {
    empty,
    scaling,
    aliasBomb: cost(`a0: &a0 [x]\n${levels.join('')}`, 1),
    deepNesting: cost('['.repeat(1e6), 1),
  };
}
