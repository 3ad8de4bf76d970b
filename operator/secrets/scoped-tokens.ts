import { matchesSelector } from '../../lib/admission/label-selector.ts';
import { PULL_SECRET_LABEL } from '../../lib/admission/markers.ts';
import { SHARED_CREDENTIALS_SECRET, underEach } from '../../lib/admission/pull-secret.ts';
import { SALVAGED_ANNOTATION } from '../../lib/admission/salvaged.ts';
import { hasRoomForSecret } from '../../lib/admission/secret-quota.ts';
import type { Config } from '../../lib/config/schema.ts';
import { issueScopedToken, SALVAGE_TOKEN } from '../../lib/control/scoped-token.ts';
import { DOCKER_CONFIG_JSON } from '../../lib/credentials/keyring.ts';
import type { ControllerSpec } from '../../lib/kube/controller.ts';
import { atEarliest, type Outcome } from '../../lib/kube/controller.ts';
import type { Indexer } from '../../lib/kube/indexer.ts';
import { keyOf, parseKey, secretData } from '../../lib/kube/objects.ts';
import { WorkQueue } from '../../lib/kube/queue.ts';
import { type Secret, Secrets } from '../../lib/kube/resources.ts';
import { cachePath } from '../../lib/oci/cache-name.ts';
import type { PasswordCredential } from '../../lib/oci/credential.ts';
import { normalizeRegistry } from '../../lib/oci/reference.ts';
import type { NamespaceFacts, Usage } from '../cluster/usage.ts';
import type { Environment } from '../runtime/environment.ts';
import type { Replicas } from '../store/replicas.ts';
import { QUOTA_RETRY } from './quota.ts';
import type { SalvagedImages } from './salvaged-images.ts';
import { savePullSecret } from './save.ts';

interface Dependencies extends Pick<Environment, 'client' | 'config'> {
  readonly usage: Usage;
  readonly secrets: Indexer<Secret>;
  readonly replicas: Replicas;
  readonly salvaged: SalvagedImages;
}

const PERIOD_MS = 10 * 86_400_000;
const VALID_PERIODS = 3;

type SharedCredential = Config['upstreams']['logins'][number];

function mayBenefit({ namespaceSelector }: SharedCredential, namespace: NamespaceFacts | undefined): boolean {
  return !!namespaceSelector && !!namespace && matchesSelector(namespaceSelector, namespace.labels);
}

/**
 * Returns a namespace's scoped token, which is valid for 20 to 30 days. It is the same throughout each `PERIOD_MS`, so
 * the operator keeps no state.
 */
function scopedTokenFor(key: string, credential: string, namespace: string, now: number): PasswordCredential {
  return issueScopedToken(key, credential, namespace, (Math.floor(now / PERIOD_MS) + VALID_PERIODS) * PERIOD_MS);
}

/**
 * Returns the pull secret's key for a scoped token: the credential's pattern up to its first `*`, as the kubelet
 * matches by prefix. A key that is too wide is harmless, since the cache checks the token's scope. The `#name` suffix,
 * which the kubelet ignores, keeps keys distinct.
 */
function scopedTokenKey({ match, name }: SharedCredential, proxy: string): string {
  const [host = '', ...path] = match.split('/');
  const [prefix] = cachePath({ registry: normalizeRegistry(host), repository: path.filter(Boolean).join('/') }).split(
    '*',
  );
  return `${proxy}/${prefix}#${name}`;
}

/**
 * Gives scoped tokens to each namespace that may use a cluster-wide credential or a salvaged image, before it has a pod
 * that needs them.
 */
export function scopedTokenController(deps: Dependencies): ControllerSpec {
  const { client, config, usage, secrets, replicas, salvaged } = deps;
  const queue = new WorkQueue();
  const enqueueAll = (): void => {
    for (const namespace of usage.namespaces.keys()) queue.add(namespace);
  };
  usage.namespaces.subscribe((namespace) => queue.add(namespace));
  secrets.subscribe((key) => {
    const { namespace, name } = parseKey(key);
    if (namespace && name === SHARED_CREDENTIALS_SECRET) queue.add(namespace);
  });
  salvaged.onNamespace((namespace) => queue.add(namespace));
  salvaged.onKnown(enqueueAll);
  replicas.onScopedTokenKey(enqueueAll);
  config.onChange(enqueueAll);
  return { name: 'vouchers', queue, reconcile, workers: 2 };

  async function reconcile(namespace: string, signal: AbortSignal): Promise<Outcome> {
    const facts = usage.namespaces.get(namespace);
    const signingKey = replicas.scopedTokenKey;
    const name = { namespace, name: SHARED_CREDENTIALS_SECRET };
    const existing = secrets.get(keyOf(name));
    if (!signingKey || !facts || facts.terminating || isForeign(existing)) return undefined;

    const credentials = config.current.upstreams.logins.filter((credential) => mayBenefit(credential, facts));
    const fates = salvaged.annotationFor(namespace, existing);
    if (credentials.length === 0 && !fates) {
      if (existing) await client.delete(Secrets, existing.metadata, signal);
      return undefined;
    }
    if (!existing && !(await hasRoomForSecret(client, namespace, signal))) return QUOTA_RETRY;
    const now = Date.now();
    const auths = Object.fromEntries(
      credentials.map((credential) => [
        scopedTokenKey(credential, usage.proxy),
        scopedTokenFor(signingKey, credential.name, namespace, now),
      ]),
    );
    // The kubelet tries the widest key last, so a pod's own credential comes first and can find a tag that has moved.
    if (fates) auths[`${usage.proxy}#${SALVAGE_TOKEN}`] = scopedTokenFor(signingKey, SALVAGE_TOKEN, namespace, now);
    const metadata = { ...name, ...markers(existing, fates) };
    const data = secretData({ '.dockerconfigjson': JSON.stringify({ auths: underEach(auths, usage.policy.proxies) }) });
    await savePullSecret(client, existing, { metadata, type: DOCKER_CONFIG_JSON, data }, signal);
    return atEarliest((Math.floor(now / PERIOD_MS) + 1) * PERIOD_MS);
  }
}

/** The labels and annotations of a namespace's tokens. Those that others have added stay. */
function markers(existing: Secret | undefined, fates: string | undefined): Partial<Secret['metadata']> {
  const { labels, annotations } = existing?.metadata ?? {};
  const { [SALVAGED_ANNOTATION]: _, ...others } = annotations ?? {};
  return {
    labels: { ...labels, [PULL_SECRET_LABEL]: 'shared' },
    ...((fates || annotations) && { annotations: { ...others, ...(fates && { [SALVAGED_ANNOTATION]: fates }) } }),
  };
}

function isForeign(secret: Secret | undefined): boolean {
  return !!secret && secret.metadata.labels?.[PULL_SECRET_LABEL] !== 'shared';
}
