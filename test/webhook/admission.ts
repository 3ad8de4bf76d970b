import { Registry } from '@prometheus-io/client';
import { Exemptions } from '../../lib/admission/exemptions.ts';
import { NodeCopies } from '../../lib/admission/node-copies.ts';
import { CachingPolicy } from '../../lib/admission/policy.ts';
import { configOf } from '../../lib/config/load.ts';
import { silentLogger } from '../../lib/process/log.ts';
import { parseExtraMetadata } from '../../webhook/extra-metadata.ts';
import { WebhookMetrics } from '../../webhook/metrics.ts';
import { Mutator } from '../../webhook/mutator.ts';
import { patched, requestOf } from './reviews.ts';

const PROXY = 'localhost:7439';

/** Exemptions on a ConfigMap in memory. Two instances on the same `data` are like two replicas. */
export function exemptionsOn(data = {}) {
  const patch = async (_kind, _name, { body }) => {
    for (const [key, value] of Object.entries(body.data)) {
      if (value === null) delete data[key];
      else data[key] = value;
    }
  };
  return new Exemptions({ patch }, { name: 'larder-exempt' }, () => data);
}

/** The webhook's decisions in a cluster that `facts` describes. Its informers and dry runs are tested on an API server. */
export function admission(settings = {}, facts = {}) {
  const config = configOf(settings);
  const derived = [];
  const {
    hasReadyProxy = true,
    proxyFault = () => undefined,
    preloadedOn = () => undefined,
    namespaceLabels = async () => ({}),
    credentials = async () => [],
    derive = async (namespace, source, registries) => void derived.push([namespace, source, registries]),
    salvaged = () => undefined,
    probe = async () => ({ served: true }),
    dryRun = async () => undefined,
    exempt,
    sightings,
  } = facts;
  const exemptions = exemptionsOn(exempt);
  const copies = new NodeCopies(PROXY);
  sightings?.forEach((sighting) => copies.update(sighting, undefined));
  const cluster = {
    nodes: { hasReadyProxy, proxyFault, preloadedOn },
    exemptions,
    copies,
    pullSecrets: { credentials, derive, salvaged },
    cache: { probe },
    namespaceLabels,
  };
  const setup = {
    policy: new CachingPolicy(config, 'larder-system'),
    extraMetadata: parseExtraMetadata(config.rewrite),
    ...(config.webhook.caching && config.proxy.mode !== 'mirror' && { cluster, dryRuns: { check: dryRun } }),
  };
  const mutator = new Mutator(() => setup, silentLogger(), new WebhookMetrics(new Registry(), () => true));

  async function admit(object, more = {}) {
    const { patch, warnings } = await mutator.mutate(requestOf(object, more));
    const pod = object && patched(object, patch);
    const annotation = (name) => JSON.parse(pod?.metadata?.annotations?.[`larder.dev/${name}`] ?? '{}');
    return {
      pod,
      patch,
      warnings,
      image: pod?.spec.containers[0].image,
      secrets: pod?.spec.imagePullSecrets?.map(({ name }) => name),
      get originals() {
        return annotation('original-images');
      },
      get skipped() {
        return annotation('skipped');
      },
    };
  }
  return { admit, derived };
}
