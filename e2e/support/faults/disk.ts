import type { Pod } from '../../../lib/kube/resources.ts';
import type { Digest } from '../../../lib/oci/digest.ts';
import type { Cluster } from '../cluster/cluster.ts';
import { uniqueName } from '../cluster/namespace.ts';
import type { ClusterNode } from '../cluster/node.ts';
import { waitFor } from '../wait.ts';
import type { Undo } from './parts.ts';

const DIRECTORY = '/run/test-disk';
const SPOOL = '/var/lib/registry/spool';
const CLAIM = 'test-disk';
const ROOMY = 'rw,size=512m';

/** A file system of its own for the store, which a test can fill, lock and damage. It lasts as long as the cluster. */
export class Disk {
  /** The chart's `registry` values that put the store on it. */
  static readonly values = {
    nodeSelector: { 'kubernetes.io/hostname': 'node1' },
    persistence: { enabled: true, existingClaim: CLAIM },
  };

  readonly #cluster: Cluster;
  readonly #node: ClusterNode;

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
    this.#node = cluster.node('node1');
  }

  async attach(): Promise<void> {
    await this.#shell(`mountpoint -q $0 || { mkdir -p $0 && mount -t tmpfs -o ${ROOMY},mode=777 tmpfs $0; }`);
    const { namespace } = this.#cluster.larder;
    if (await namespace.kubectl(['get', 'pvc', CLAIM, '--ignore-not-found'])) return;
    const name = uniqueName(CLAIM);
    const common = { accessModes: ['ReadWriteOnce'], storageClassName: CLAIM };
    await this.#cluster.apply(
      { apiVersion: 'v1', kind: 'Namespace', metadata: { name: namespace.name } },
      {
        apiVersion: 'v1',
        kind: 'PersistentVolume',
        metadata: { name },
        spec: { ...common, capacity: { storage: '1Gi' }, hostPath: { path: DIRECTORY } },
      },
      {
        apiVersion: 'v1',
        kind: 'PersistentVolumeClaim',
        metadata: { namespace: namespace.name, name: CLAIM },
        spec: { ...common, resources: { requests: { storage: '1Gi' } } },
      },
    );
  }

  /** Takes all the free space, as another writer would, and gives the size of the store in bytes. */
  async fill(): Promise<number> {
    const used = Number(await this.#shell('df -B1 --output=used $0 | tail -1'));
    await this.#shell('cat /dev/zero > $0/ballast || true');
    return used;
  }

  /** Remounts the file system read-only. It retries, as the kernel refuses while a file is open for writing. */
  async makeReadOnly(): Promise<void> {
    await waitFor('the disk to be read-only', () => this.#remount('ro').then(() => true));
  }

  async repair(): Promise<void> {
    await this.#remount(ROOMY);
    await this.#shell('rm -f $0/ballast');
  }

  async wipe(): Promise<void> {
    await waitFor('the disk to be empty', () => this.#shell('rm -rf $0/*').then(() => true));
  }

  async lose(digest: Digest): Promise<void> {
    await this.#shell(`rm ${blobFile(digest)}`);
  }

  /** Overwrites some bytes of a blob, and keeps its size. */
  async corrupt(digest: Digest): Promise<void> {
    await this.#shell(`printf damage | dd of=${blobFile(digest)} bs=1 seek=100 conv=notrunc`);
  }

  /** Whether the store has this blob, with the right content. */
  async holds(digest: Digest): Promise<boolean> {
    return digest === `sha256:${(await this.#shell(`sha256sum ${blobFile(digest)} || true`)).split(' ')[0]}`;
  }

  #remount(options: string): Promise<string> {
    return this.#shell(`mount -o remount,${options} $0`);
  }

  #shell(script: string): Promise<string> {
    return this.#node.run(['sh', '-c', script, DIRECTORY]);
  }
}

/** Leaves a pod of the default install no room for downloads, until the result is called. */
export async function fillSpool(cluster: Cluster, { spec, status }: Pod): Promise<Undo> {
  const node = cluster.node(spec!.nodeName!);
  const container = status!.containerStatuses![0]!.containerID!.replace('containerd://', '');
  const [, pid = ''] = new RegExp(`${container}\\s+(\\d+)`).exec(await node.ctr('tasks', 'list')) ?? [];
  const mount = (options: string) => node.run(['mount', '-n', '-N', pid, '-t', 'tmpfs', '-o', options, 'tmpfs', SPOOL]);
  await mount('size=64k,mode=777');
  return () => mount(`remount,${ROOMY}`);
}

function blobFile(digest: Digest): string {
  const hex = digest.slice('sha256:'.length);
  return `$0/docker/registry/v2/blobs/sha256/${hex.slice(0, 2)}/${hex}/data`;
}
