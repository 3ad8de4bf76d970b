import { componentSelector, hasEphemeralStore } from '../../crds/names.ts';
import { messageOf } from '../../lib/base/message.ts';
import { formatAddress } from '../../lib/base/network.ts';
import type { CacheControl } from '../../lib/control/api.ts';
import { ControlClient } from '../../lib/control/client.ts';
import type { KubeClient } from '../../lib/kube/client.ts';
import { loadKubeConfig } from '../../lib/kube/kubeconfig.ts';
import { secretText } from '../../lib/kube/objects.ts';
import { isReady } from '../../lib/kube/readiness.ts';
import { Pods, Secrets } from '../../lib/kube/resources.ts';
import { openTunnel } from '../../lib/kube/tunnel.ts';
import { CacheStore } from '../../mirror/cache-store.ts';
import type { Context } from '../context.ts';
import type { ClusterOptions } from './options.ts';
import { findRelease, openCluster, type Release } from './release.ts';

export const CACHE_PORT = 7443;

export interface ClusterCache extends AsyncDisposable {
  readonly client: KubeClient;
  readonly release: Release;
  readonly control: CacheControl;
  readonly store: CacheStore;
}

/**
 * Connects to a cluster's cache with the operator's token. The user must be allowed to read the cache's Secret and to
 * forward ports to its pods.
 */
export async function connectToCache(options: ClusterOptions, context: Context): Promise<ClusterCache> {
  const { signal, env } = context;
  await using opened = new AsyncDisposableStack();
  const client = opened.adopt(openCluster(options, context), (own) => own.close());
  const release = await findRelease(client, options, signal);
  const { namespace, name } = release;

  const secret = await client.get(Secrets, { namespace, name: `${name}-cache-tls` }, signal);
  const [token, ca] = [secretText(secret, 'token'), secretText(secret, 'ca.crt')];
  if (!token || !ca)
    throw new Error(`there is no Secret ${namespace}/${name}-cache-tls: is caching on, and the operator running?`);
  const pods = (await client.list(Pods, { namespace, labelSelector: componentSelector('cache') }, signal)).filter(
    (pod) => pod.metadata.name.startsWith(`${name}-cache-`) && isReady(pod),
  );
  if (pods.length === 0) throw new Error(`no pod of ${namespace}/${name}-cache is ready`);

  const config = loadKubeConfig({ ...options, env });
  const tunnels = await Promise.all(pods.map(({ metadata }) => openTunnel(config, metadata, CACHE_PORT)));
  for (const tunnel of tunnels) opened.defer(() => tunnel.close());
  const via = new Map(
    tunnels.map(({ address }, index) => [formatAddress(pods[index]?.status?.podIP ?? '', CACHE_PORT), address]),
  );
  const oneOwner = pods.some(({ metadata }) => hasEphemeralStore(metadata));
  const access = { replicas: { addresses: [...via.keys()], oneOwner }, via, ca, token };
  const control = opened.adopt(new ControlClient({ address: '', ...access }), (own) => own.close());
  const store = opened.use(new CacheStore(access));
  try {
    await control.call('status', {}, signal);
  } catch (cause) {
    const reason = tunnels.find(({ lastError }) => lastError)?.lastError ?? messageOf(cause);
    throw new Error(`cannot forward a port to ${namespace}/${name}-cache: ${reason}`, { cause });
  }
  const owned = opened.move();
  return { client, release, control, store, [Symbol.asyncDispose]: () => owned.disposeAsync() };
}
