import { SOURCE_SECRET_ANNOTATION } from '../../lib/admission/markers.ts';
import { derivedSecretName, deriveSecret, isDerivedFrom } from '../../lib/admission/pull-secret.ts';
import { hasRoomForSecret } from '../../lib/admission/secret-quota.ts';
import { matchingCredentials, readKeyring } from '../../lib/credentials/keyring.ts';
import type { PreviousCredential } from '../../lib/credentials/rotation.ts';
import { parseDuration } from '../../lib/go/duration.ts';
import { atEarliest, type ControllerSpec, type Outcome } from '../../lib/kube/controller.ts';
import type { Indexer } from '../../lib/kube/indexer.ts';
import { keyOf, parseKey } from '../../lib/kube/objects.ts';
import { WorkQueue } from '../../lib/kube/queue.ts';
import type { Secret } from '../../lib/kube/resources.ts';
import { cachePath } from '../../lib/oci/cache-name.ts';
import { parseReference } from '../../lib/oci/reference.ts';
import type { Usage } from '../cluster/usage.ts';
import type { Environment } from '../runtime/environment.ts';
import { credentialId } from './credentials.ts';
import { QUOTA_RETRY } from './quota.ts';
import { savePullSecret } from './save.ts';
import { SecretUsage } from './secret-usage.ts';

interface Dependencies extends Pick<Environment, 'client' | 'config'> {
  readonly usage: Usage;
  readonly secrets: Indexer<Secret>;
  /** By private image, whether the cache would authorize each of its consumers' credentials. */
  readonly access: Pick<Indexer<{ readonly approved: ReadonlyMap<string, boolean> }>, 'get' | 'subscribe'>;
  /** By image, the result of its last upstream check. */
  readonly lastChecks: Pick<Indexer<{ readonly failure?: { readonly reason: string } }>, 'get' | 'subscribe'>;
}

/**
 * The most registries to expand a source's globs for. It must be below the number that a derived secret keeps, or two
 * sets of registries would replace each other for ever.
 */
const MAX_REGISTRIES = 100;

/**
 * Keeps each derived pull secret in sync with its source. It also creates those that the webhook could not, because the
 * source came after the pod or someone deleted the copy. The queue's keys name sources. A source owns its copy, so both
 * are deleted together.
 */
export function derivedSecretController(deps: Dependencies): ControllerSpec {
  const { client, config, usage, secrets, access, lastChecks } = deps;
  const queue = new WorkQueue();
  /** The sources whose copy holds a rotated credential. */
  const rotating = new Set<string>();
  const secretUsage = new SecretUsage(usage, (key) => queue.add(key));
  secrets.subscribe((key, now, before) => {
    const source = (now ?? before)?.metadata.annotations?.[SOURCE_SECRET_ANNOTATION];
    if (source) queue.add(keyOf({ ...parseKey(key), name: source }));
    queue.add(key);
  });
  usage.subscribe((_key, consumer) => {
    const { namespace, pullSecrets = [] } = consumer ?? {};
    const exists = (name: string): boolean => !!secrets.get(keyOf({ namespace, name: derivedSecretName(name) }));
    const awaited = pullSecrets.filter((name) => pullSecrets.includes(derivedSecretName(name)) && !exists(name));
    for (const name of awaited) queue.add(keyOf({ namespace, name }));
  });
  const recheckRotations = (): void => {
    for (const key of rotating) queue.add(key, 200);
  };
  access.subscribe(recheckRotations);
  lastChecks.subscribe(recheckRotations);
  return { name: 'pullsecrets', queue, reconcile, workers: 2 };

  async function reconcile(key: string, signal: AbortSignal): Promise<Outcome> {
    rotating.delete(key);
    const source = secrets.get(key);
    if (!source || source.metadata.deletionTimestamp) return undefined;
    const { name, namespace = '' } = source.metadata;
    const derivedKey = keyOf({ namespace, name: derivedSecretName(name) });
    const existing = secrets.get(derivedKey);
    const isNamed = secretUsage.imagesOf(derivedKey).length > 0;
    const ours = existing ? isDerivedFrom(existing, name) : isNamed;
    if (!ours || usage.namespaces.get(namespace)?.terminating) return undefined;
    if (!existing && !(await hasRoomForSecret(client, namespace, signal))) return QUOTA_RETRY;
    return update(
      source,
      existing,
      [key, derivedKey].flatMap((secret) => secretUsage.imagesOf(secret)),
      signal,
    );
  }

  async function update(
    source: Secret,
    existing: Secret | undefined,
    images: string[],
    signal: AbortSignal,
  ): Promise<Outcome> {
    const registries = new Set(images.map((image) => parseReference(image).registry));
    const expiries: number[] = [];
    const keep = (previous: PreviousCredential): boolean => {
      const expiry = previous.rotatedAt + parseDuration(config.current.cache.access.grantFor);
      const needs = imagesNeeding(previous, source, images);
      // A registry that is gone has had no chance to approve the successor, however long that lasts.
      const kept = needs?.length !== 0 && (expiry > Date.now() || (needs ?? images).some(isUnanswered));
      if (kept) expiries.push(expiry);
      return kept;
    };
    const wanted = deriveSecret(
      source,
      [...registries].sort().slice(0, MAX_REGISTRIES),
      usage.policy.proxies,
      existing,
      keep,
    );
    if (expiries.length > 0) rotating.add(keyOf(source.metadata));
    await savePullSecret(client, existing, wanted, signal);
    return atEarliest(...expiries.filter((expiry) => expiry > Date.now()));
  }

  function isUnanswered(image: string): boolean {
    const last = lastChecks.get(image);
    return !last || (last.failure !== undefined && last.failure.reason !== 'LoginRefused');
  }

  /** The private images in use that depend on a rotated credential. It is undefined until the cache has been asked about one. */
  function imagesNeeding(
    { prefix, credential }: PreviousCredential,
    source: Secret,
    images: string[],
  ): string[] | undefined {
    const keyring = readKeyring(source);
    const needs = images.flatMap((image) => {
      const reference = parseReference(image);
      const approved = access.get(image)?.approved;
      if (!approved || !`${usage.proxy}/${cachePath(reference)}`.startsWith(prefix)) return [];
      const hasSuccessor = matchingCredentials(keyring, reference).some((each) => approved.get(credentialId(each)));
      return [{ image, needsIt: !hasSuccessor && approved.get(credentialId(credential)) !== false }];
    });
    return needs.length === 0 ? undefined : needs.filter(({ needsIt }) => needsIt).map(({ image }) => image);
  }
}
