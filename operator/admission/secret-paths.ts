import { componentSelector } from '../../crds/names.ts';
import { registrationName, secretPath } from '../../lib/admission/registration.ts';
import type { ControllerSpec, Outcome } from '../../lib/kube/controller.ts';
import { withoutManagedFields } from '../../lib/kube/informer.ts';
import { WorkQueue } from '../../lib/kube/queue.ts';
import { MutatingWebhookConfigurations, Pods } from '../../lib/kube/resources.ts';
import type { Environment, Watch } from '../runtime/environment.ts';

interface Dependencies extends Pick<Environment, 'client' | 'namespace' | 'release'> {
  readonly watch: Watch;
}

/** Matches no path at all, and a secret one, which a backup may have brought from an earlier registration. */
const NOT_THE_CHARTS = /^(\/[0-9a-f-]{36}\/.*)?$/;

/** Gives a secret path to each webhook of the registration for which the chart names none. */
export function secretPathController({ client, namespace, release, watch }: Dependencies): ControllerSpec {
  const name = registrationName(release);
  const queue = new WorkQueue();
  const registrations = watch(MutatingWebhookConfigurations, {
    fieldSelector: `metadata.name=${name}`,
    transform: withoutManagedFields,
  });
  const revisions = watch(Pods, {
    namespace,
    labelSelector: `${componentSelector('webhook')},pod-template-hash`,
    fieldSelector: 'status.phase!=Failed,status.phase!=Succeeded',
    transform: ({ metadata }) => (metadata.deletionTimestamp ? undefined : metadata.labels?.['pod-template-hash']),
  });
  registrations.subscribe(() => queue.add('all'));
  revisions.subscribe(() => queue.add('all'));
  return { name: 'secret-paths', queue, reconcile };

  async function reconcile(_key: string, signal: AbortSignal): Promise<Outcome> {
    // A rollout's earlier replicas may not serve the paths.
    if (new Set(revisions.values()).size > 1) return undefined;
    const { metadata, webhooks = [] } = registrations.get(name) ?? {};
    const changes = webhooks.flatMap(({ name: webhook, clientConfig: { service } }, index) => {
      const value = secretPath(metadata?.uid ?? '', webhook);
      if (!service || service.path === value || !NOT_THE_CHARTS.test(service.path ?? '')) return [];
      return [{ op: 'add' as const, path: `/webhooks/${index}/clientConfig/service/path`, value }];
    });
    if (changes.length === 0) return undefined;
    // The indexes hold only for the version that was read. With another, the patch is a conflict.
    const version = { op: 'replace' as const, path: '/metadata/resourceVersion', value: metadata?.resourceVersion };
    await client.patch(MutatingWebhookConfigurations, { name }, { type: 'json', body: [version, ...changes] }, signal);
    return undefined;
  }
}
