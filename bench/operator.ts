/** How the operator scales: the built bundle, on a real API server, with the real cache and the default settings. */
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import pLimit from 'p-limit';
import { CachedImages } from '../crds/cachedimage.ts';
import { Repositories } from '../crds/repository.ts';
import { InstalledCache } from '../e2e/apiserver/operator/cache.ts';
import { Install } from '../e2e/apiserver/operator/install.ts';
import { checkout } from '../e2e/support/program.ts';
import { waitFor } from '../e2e/support/wait.ts';
import { pathOf } from '../lib/kube/client.ts';
import { Pods } from '../lib/kube/resources.ts';
import { randomImage } from '../test/support/images.ts';
import { TestRegistry } from '../test/support/registry.ts';
import { measureCommands } from './cluster-commands.ts';
import type { Cost } from './cost.ts';

const PODS_PER_IMAGE = 10;
const NAMESPACES = 50;
const IDLE_MS = 30_000;

export interface OperatorCost {
  readonly pods: number;
  readonly images: number;
  /** From the start of the process until every CachedImage is Ready, with its pods counted. The store starts empty. */
  readonly convergeSeconds: number;
  /** The peak resident memory. */
  readonly peakMB: number;
  /** The resident memory after the idle period. */
  readonly idleMB: number;
  /** The API writes in 30 idle seconds, not counting the renewals of the Lease. */
  readonly idleWrites: number;
  /** The commands for a cluster. */
  readonly commands: Record<string, Cost>;
}

export interface OperatorFigures {
  readonly small: OperatorCost;
  readonly large: OperatorCost;
}

/** Measures a small and a large cluster. It needs `make build`, and takes several minutes, mostly to create pods. */
export async function measureOperator(bundle = join(checkout, 'dist/operator.js')): Promise<OperatorFigures> {
  const small = await measureWith(1000, bundle);
  const large = await measureWith(10_000, bundle);
  return { small, large };
}

export async function measureWith(pods: number, bundle: string): Promise<OperatorCost> {
  const images = pods / PODS_PER_IMAGE;
  await using stack = new AsyncDisposableStack();
  const upstream = stack.adopt(await new TestRegistry().start(), (registry) => registry.stop());
  const install = stack.use(await Install.start());
  // The cache needs the certificate that an operator makes.
  const issuer = await install.startOperator([bundle]);
  stack.use(await InstalledCache.start(install));
  await issuer.process.stop('SIGTERM');
  await createPods(install, upstream, pods);

  const started = performance.now();
  const operator = await install.startOperator([bundle]);
  const allReady = async () =>
    (await operator.get('/metrics')).includes(`larder_operator_images{phase="Ready"} ${images}\n`);
  await waitFor('every image to be Ready', allReady, { timeout: 900_000 });
  await waitFor('every status to be complete', () => hasConverged(install, images), { interval: 1000 });
  const convergeSeconds = (performance.now() - started) / 1000;

  // Events are sent in the background, and may still be on their way.
  let written = -1;
  await waitFor('the last Event', () => written === (written = install.relay.writes.length), { interval: 2000 });
  await sleep(IDLE_MS);
  const status = await readFile(`/proc/${operator.process.pid}/status`, 'utf8');
  const megabytes = (field: string) => (Number(new RegExp(`${field}:\\s+(\\d+)`).exec(status)?.[1]) * 1024) / 1e6;
  const idleWrites = install.relay.writes.length - written;
  const commands = await measureCommands(install, operator, upstream, images);
  return {
    pods,
    images,
    commands,
    convergeSeconds,
    peakMB: megabytes('VmHWM'),
    idleMB: megabytes('VmRSS'),
    idleWrites,
  };
}

async function hasConverged({ client }: Install, images: number): Promise<boolean> {
  const complete = (await client.list(CachedImages)).filter(
    ({ status }) => status?.upToDate && status.usedBy?.count === PODS_PER_IMAGE,
  );
  const repositories = await client.list(Repositories);
  return (
    complete.length === images &&
    repositories.length === images &&
    repositories.every(({ status }) => status?.phase === 'Ready')
  );
}

/** Creates running pods as a Deployment would, without the client's rate limit. */
async function createPods(install: Install, upstream: TestRegistry, count: number): Promise<void> {
  const send = async (method: string, path: string, body: object) => {
    const headers = { 'content-type': method === 'POST' ? 'application/json' : 'application/merge-patch+json' };
    const response = await install.client.connection.send({ method, path, headers, body: JSON.stringify(body) });
    const text = await response.body.text();
    if (response.statusCode >= 300) throw new Error(text);
  };
  for (let n = 0; n < NAMESPACES; n++) await install.namespace(`team-${n}`);
  const digests = Array.from(
    { length: count / PODS_PER_IMAGE },
    (_, n) => upstream.add(`app-${n}:1.0`, randomImage()).digest,
  );

  await pLimit(8).map(Array.from({ length: count }).keys(), async (n) => {
    const index = n % digests.length;
    const repository = `localhost:7439/up.test_${upstream.port}/app-${index}`;
    const pod = podOf(n, index, `${repository}:1.0`);
    await send('POST', pathOf(Pods, { namespace: pod.metadata.namespace }), pod);
    const container = { name: 'app', image: `${repository}:1.0`, imageID: `${repository}@${digests[index]}` };
    const containerStatuses = [{ ...container, ready: true, restartCount: 0, state: { running: {} } }];
    const conditions = ['Initialized', 'Ready', 'ContainersReady', 'PodScheduled'].map((type) => ({
      type,
      status: 'True',
    }));
    await send('PATCH', `${pathOf(Pods, pod.metadata)}/status`, {
      status: { phase: 'Running', conditions, containerStatuses },
    });
  });
}

function podOf(n: number, index: number, image: string) {
  const app = `app-${index}`;
  const labels = {
    'app.kubernetes.io/name': app,
    'app.kubernetes.io/instance': app,
    'app.kubernetes.io/version': '1.0',
    'pod-template-hash': `7d9c5b${index}`,
  };
  const annotations = {
    'larder.dev/original-images': JSON.stringify({ app: image }),
    'checksum/config': 'f'.repeat(64),
  };
  const ownerReferences = [{ apiVersion: 'apps/v1', kind: 'ReplicaSet', name: app, uid: app, controller: true }];
  const env = Array.from({ length: 8 }, (_, at) => ({ name: `SETTING_${at}`, value: `value ${at}` }));
  const container = {
    name: 'app',
    image,
    env,
    ports: [{ containerPort: 8080 }],
    volumeMounts: [{ name: 'tmp', mountPath: '/tmp' }],
  };
  return {
    metadata: { name: `${app}-${n}`, namespace: `team-${index % NAMESPACES}`, labels, annotations, ownerReferences },
    spec: { nodeName: `node-${n % 100}`, containers: [container], volumes: [{ name: 'tmp', emptyDir: {} }] },
  };
}
