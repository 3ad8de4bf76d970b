import { existsSync } from 'node:fs';
import { chmod, mkdir, readFile, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { saveImage } from '../../../scripts/image/assemble.ts';
import { buildLarderImage } from '../../../scripts/image/larder.ts';
import { makeCertificates } from '../certificates.ts';
import { Cluster, chooseBackend } from './cluster.ts';
import { hosts, kubeconfig, larderArchive, larderTagFile, stateDirectory, volumesDirectory } from './state.ts';

const NODES = ['node1', 'node2'];
const VOLUMES = 8;

/** Starts a new cluster, or with `reuse` keeps a running one, and loads the current build of Larder on its nodes. */
export async function clusterUp({ reuse = false } = {}): Promise<void> {
  // The label gives the image an ID of its own. Otherwise, once a test had pulled the same image from a registry, the
  // kubelet would no longer treat it as preloaded.
  const image = await buildLarderImage({ 'larder.dev/loaded': 'true' });
  if (!(reuse && (await isRunning()))) await start();

  const name = `docker.io/library/larder:${image.tag}`;
  await saveImage(image, name, larderArchive);
  const archive = await readFile(larderArchive);
  await writeFile(larderTagFile, image.tag);
  await using cluster = new Cluster(await chooseBackend());
  const loads = (await cluster.nodes({ all: true })).map(
    async (node) => (await node.images()).has(name) || node.load(archive),
  );
  await Promise.all(loads);
}

export async function clusterDown(): Promise<void> {
  if (!existsSync(stateDirectory)) return;
  await (await chooseBackend()).down();
  await rm(stateDirectory, { recursive: true, force: true, maxRetries: 5 });
}

async function isRunning(): Promise<boolean> {
  if (!existsSync(kubeconfig)) return false;
  await using cluster = new Cluster(await chooseBackend());
  return (await cluster.nodes().catch(() => [])).length >= NODES.length;
}

async function start(): Promise<void> {
  await clusterDown();
  const backend = await chooseBackend();
  await mkdir(volumesDirectory, { recursive: true });
  await makeCertificates(
    join(stateDirectory, 'servers'),
    hosts.flatMap(({ name, address }) => [name, address]),
  );
  await backend.up();
  await using cluster = new Cluster(backend);
  await Promise.all(
    NODES.map(async (name) => {
      await backend.startNode(name);
      await backend.joinNode(name);
      await cluster.nodeReady(name);
    }),
  );
  await cluster.apply(...(await Promise.all(Array.from({ length: VOLUMES }, (_, number) => volume(number)))));
}

/** Volumes have no class and no size limit, and each serves one claim only. */
async function volume(number: number): Promise<object> {
  const path = join(volumesDirectory, String(number));
  await mkdir(path);
  await chmod(path, 0o777);
  return {
    apiVersion: 'v1',
    kind: 'PersistentVolume',
    metadata: { name: `volume-${number}` },
    spec: { capacity: { storage: '100Gi' }, hostPath: { path }, accessModes: ['ReadWriteOnce', 'ReadWriteMany'] },
  };
}
