import type { ControllerSpec, Outcome } from '../../lib/kube/controller.ts';
import { keyOf, parseKey } from '../../lib/kube/objects.ts';
import { WorkQueue } from '../../lib/kube/queue.ts';
import type { Secret } from '../../lib/kube/resources.ts';
import type { Store } from '../../lib/kube/store.ts';
import { parseReference } from '../../lib/oci/reference.ts';
import { SOURCE_SECRET_ANNOTATION } from '../../lib/rewrite/markers.ts';
import { derivedSecretName, deriveSecret, isDerivedFrom } from '../../lib/rewrite/pull-secret.ts';
import type { Usage } from '../cluster/usage.ts';
import type { Environment } from '../runtime/environment.ts';
import { savePullSecret } from './save.ts';

interface Dependencies extends Pick<Environment, 'client'> {
  readonly usage: Usage;
  readonly secrets: Store<Secret>;
}

/** Fewer than a derived secret remembers, or two sets of registries would take turns in it for ever. */
const MAX_REGISTRIES = 100;

/**
 * Keeps each derived pull secret in step with its source, and makes those that the webhook could not: the source came
 * after the pod, or someone deleted the copy. Keys name sources. A copy goes with its source, which owns it.
 */
export function derivedSecretController(deps: Dependencies): ControllerSpec {
  const { client, usage, secrets } = deps;
  const queue = new WorkQueue();
  secrets.subscribe((key, now, before) => {
    const source = (now ?? before)?.metadata.annotations?.[SOURCE_SECRET_ANNOTATION];
    if (source) queue.add(keyOf({ ...parseKey(key), name: source }));
    queue.add(key);
  });
  usage.subscribe((_key, consumer) => {
    for (const name of consumer?.pullSecrets ?? []) queue.add(keyOf({ namespace: consumer?.namespace, name }));
  });
  return { name: 'pullsecrets', queue, reconcile, workers: 2 };

  async function reconcile(key: string, signal: AbortSignal): Promise<Outcome> {
    const source = secrets.get(key);
    if (!source || source.metadata.deletionTimestamp) return undefined;
    const { name, namespace = '' } = source.metadata;
    const derivedKey = keyOf({ namespace, name: derivedSecretName(name) });
    const existing = secrets.get(derivedKey);
    const consumers = usage.by('pullSecret', derivedKey);
    const ours = existing ? isDerivedFrom(existing, name) : consumers.length > 0;
    if (!ours || usage.namespaces.get(namespace)?.terminating) return undefined;

    const images = new Set(consumers.flatMap((consumer) => consumer.images));
    const registries = new Set(images.values().map((image) => parseReference(image).registry));
    const wanted = deriveSecret(source, [...registries].sort().slice(0, MAX_REGISTRIES), usage.proxy, existing);
    await savePullSecret(client, existing, wanted, signal);
    return undefined;
  }
}
