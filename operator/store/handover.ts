import { buffer } from 'node:stream/consumers';
import { componentSelector, STORE_LABEL } from '../../crds/names.ts';
import { mapBounded } from '../../lib/base/concurrency.ts';
import { formatAddress } from '../../lib/base/network.ts';
import type { RecordCopy } from '../../lib/control/api.ts';
import type { ControllerSpec, Outcome } from '../../lib/kube/controller.ts';
import { loadKubeConfig } from '../../lib/kube/kubeconfig.ts';
import type { ObjectName } from '../../lib/kube/objects.ts';
import { WorkQueue } from '../../lib/kube/queue.ts';
import { type Pod, Pods } from '../../lib/kube/resources.ts';
import { openTunnel } from '../../lib/kube/tunnel.ts';
import { RegistryClient } from '../../lib/oci/client.ts';
import { unlessMissing } from '../../lib/oci/errors.ts';
import type { RemoteRepository } from '../../lib/oci/remote.ts';
import type { Environment, Watch } from '../runtime/environment.ts';
import type { Replicas } from './replicas.ts';

interface Dependencies extends Pick<Environment, 'env' | 'namespace' | 'cachePort'> {
  readonly watch: Watch;
  readonly replicas: Replicas;
}

interface CachePod {
  readonly name: ObjectName;
  readonly address: string;
  /** A `closed` pod has a store to itself, and serves its content but not its records. */
  readonly role: 'copies' | 'closed';
}

const DISTRIBUTION_PORT = 5000;
const RECORD_PATH = /^larder__state\/[0-9a-f]{64}$/;
const READ_EVERY_MS = 2000;
const RECORDS_AT_ONCE = 4;

/**
 * Reads the stored records of a cache pod that cannot list them, and gives them to the pods that replace it. Those copy
 * the content themselves. The records are in the pod's Distribution, which listens on its loopback alone.
 */
export function handoverController({ env, namespace, cachePort, watch, replicas }: Dependencies): ControllerSpec {
  const pods = watch(Pods, {
    namespace,
    labelSelector: componentSelector('cache'),
    transform: (pod: Pod) => cachePodOf(pod, cachePort),
    indexes: { role: ({ role }) => [role] },
  });
  const queue = new WorkQueue();
  pods.subscribe(() => {
    for (const key of pods.keysBy('role', 'closed')) queue.add(key);
  });
  return { name: 'handover', queue, reconcile };

  async function reconcile(key: string, signal: AbortSignal): Promise<Outcome> {
    const pod = pods.get(key);
    const successors = pods.by('role', 'copies');
    if (!pod || successors.length === 0) return undefined;
    const tunnel = await openTunnel(loadKubeConfig({ env }), pod.name, DISTRIBUTION_PORT);
    try {
      const request = { of: pod.address, records: await readRecords(tunnel.address, signal) };
      // A pod that is not listening yet gets the next offer.
      await Promise.allSettled(
        successors.map(({ address }) => replicas.client.callReplica(address, 'offer', request, signal)),
      );
      return { afterMs: READ_EVERY_MS };
    } catch (cause) {
      throw tunnel.lastError
        ? new Error(`cannot forward a port to ${pod.name.name}: ${tunnel.lastError}`, { cause })
        : cause;
    } finally {
      await tunnel.close();
    }
  }
}

function cachePodOf({ metadata: { name, namespace, labels }, spec, status }: Pod, port: number): CachePod | undefined {
  if (!status?.podIP || status.phase !== 'Running') return undefined;
  const pod = { name: { name, namespace }, address: formatAddress(status.podIP, port) };
  if (labels?.[STORE_LABEL]) return { ...pod, role: 'copies' };
  return spec?.containers[0]?.args?.some((arg) => arg.startsWith('--peers=')) ? undefined : { ...pod, role: 'closed' };
}

/** All the records in the Distribution at `host`, as they are stored. */
export async function readRecords(host: string, signal: AbortSignal): Promise<RecordCopy[]> {
  const client = new RegistryClient(() => ({ plainHttp: true }));
  const read = async (repository: RemoteRepository): Promise<RecordCopy> => {
    const parts = new Map<string, string>();
    for (const tag of (await unlessMissing(repository.tags({ signal }))) ?? []) {
      const { config } = await repository.manifest(tag, { signal });
      if (config) parts.set(tag, String(await buffer((await repository.blob(config.digest, { signal })).chunks)));
    }
    const snapshot = parts.get('current');
    parts.delete('current');
    return { snapshot, entries: [...parts.values()] };
  };
  try {
    const paths = (await client.catalog(host)).filter((path) => RECORD_PATH.test(path));
    return await mapBounded(paths, RECORDS_AT_ONCE, (repository) =>
      read(client.repository({ registry: host, repository })),
    );
  } finally {
    client.close();
  }
}
