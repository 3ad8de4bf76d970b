import { Registry } from '@prometheus-io/client';
import { CachingPolicy } from '../../lib/rewrite/policy.ts';
import { configOf } from '../../lib/service/config/load.ts';
import { silentLogger } from '../../lib/service/log.ts';
import { marksOf } from '../../webhook/marks.ts';
import { WebhookMetrics } from '../../webhook/metrics.ts';
import { Mutator } from '../../webhook/mutator.ts';
import { patched, requestOf } from './reviews.ts';

/** The webhook's decisions in a cluster that is only described. Its real watches are tested on an API server. */
export function admission(settings = {}, facts = {}) {
  const config = configOf(settings);
  const derived = [];
  const cluster = {
    hasReadyProxy: true,
    isExempt: () => false,
    namespaceLabels: async () => ({}),
    derive: async (namespace, source, registries) => void derived.push([namespace, source, registries]),
    ...facts,
  };
  const policy = new CachingPolicy(config, 'larder-system');
  const setup = { policy, marks: marksOf(config.rewrite), cluster: config.webhook.caching ? cluster : undefined };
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
  return { admit, derived, cluster };
}
