import { randomBytes } from 'node:crypto';
import { Gauge } from '@prometheus-io/client';
import { registrationName } from '../../lib/admission/registration.ts';
import { formatAddress } from '../../lib/base/network.ts';
import type { ControllerSpec, Outcome } from '../../lib/kube/controller.ts';
import { withoutManagedFields } from '../../lib/kube/informer.ts';
import { secretData, secretText } from '../../lib/kube/objects.ts';
import { WorkQueue } from '../../lib/kube/queue.ts';
import {
  ConfigMaps,
  MutatingWebhookConfigurations,
  type Secret,
  Secrets,
  type Service,
  Services,
} from '../../lib/kube/resources.ts';
import { metric } from '../../lib/process/metrics.ts';
import type { Environment, Watch } from '../runtime/environment.ts';
import type { OwnObject, WatchOwnObject } from '../runtime/own-object.ts';
import { type Files, rotate, TRUSTED_SINCE } from './rotation.ts';

interface Dependencies
  extends Pick<Environment, 'client' | 'config' | 'metrics' | 'namespace' | 'release' | 'outsideCertificate'> {
  readonly watch: Watch;
  readonly ownObject: WatchOwnObject;
}

const CHECK_EVERY_MS = 60_000;

/** A server whose certificate the operator issues, and how its CA bundle is published to its clients. */
interface Holder {
  readonly secret: OwnObject<Secret>;
  readonly names: readonly string[];
  /** The other keys of the server's Secret. */
  readonly extras?: (files: Files) => Record<string, string>;
  readonly publish: (bundle: string, signal: AbortSignal) => Promise<void>;
}

/** Maintains the CA, the certificates of the webhook and the cache, and their clients' CA bundles. */
export function certificateController(deps: Dependencies): ControllerSpec {
  const { config, metrics, outsideCertificate, ownObject } = deps;
  const { caching } = config.current.webhook;
  const queue = new WorkQueue();
  const enqueue = (): void => queue.add('all');
  const ca = ownObject(Secrets, 'ca');
  const holders = [
    ...(outsideCertificate ? [] : [webhookHolder(deps, enqueue)]),
    ...(caching ? [cacheHolder(ownObject, enqueue)] : []),
  ];
  const expiry = new Gauge(metric('larder_operator_certificate_expiry_timestamp_seconds', metrics));
  for (const secret of [ca, ...holders.map((holder) => holder.secret)]) secret.onChange(enqueue);
  enqueue();
  return { name: 'certificates', queue, reconcile };

  async function reconcile(_key: string, signal: AbortSignal): Promise<Outcome> {
    const before = ca.current;
    const servers = holders.map((holder) => ({
      ...holder,
      was: holder.secret.current,
      files: filesOf(holder.secret.current),
    }));
    const next = await rotate(filesOf(before), servers, Date.now());

    const saved = await ca.write(before, secretData(next.ca), signal);
    for (const [index, { secret, was, files, extras, publish }] of servers.entries()) {
      await publish(next.bundle, signal);
      await secret.write(was, secretData({ ...next.servers[index], ...extras?.(files) }), signal);
    }
    await ca.write(saved, secretData({ [TRUSTED_SINCE]: new Date().toISOString(), ...next.ca }), signal);
    expiry.set(next.expiresAt / 1000);
    return { afterMs: CHECK_EVERY_MS };
  }
}

function webhookHolder(deps: Dependencies, enqueue: () => void): Holder {
  const { client, namespace, release, watch, ownObject } = deps;
  const name = registrationName(release);
  const registrations = watch(MutatingWebhookConfigurations, {
    fieldSelector: `metadata.name=${name}`,
    transform: withoutManagedFields,
  });
  registrations.subscribe(enqueue);
  return {
    secret: ownObject(Secrets, 'webhook-tls'),
    names: [`${release}-webhook.${namespace}.svc`],
    async publish(bundle, signal) {
      const caBundle = Buffer.from(bundle).toString('base64');
      const registered = registrations.get(name)?.webhooks ?? [];
      if (registered.every(({ clientConfig }) => clientConfig.caBundle === caBundle)) return;
      const body = { webhooks: registered.map(({ name }) => ({ name, clientConfig: { caBundle } })) };
      await client.patch(MutatingWebhookConfigurations, { name }, { type: 'strategic', body }, signal);
    },
  };
}

/** Returns the cache's three secrets. A missing one is generated, so removing a key from the Secret rotates it. */
function cacheSecrets({ token, 'scoped-token-key': key, 'salt-seed': seed }: Files): Record<string, string> {
  const orRandom = (value: string | undefined): string => value || randomBytes(32).toString('base64url');
  return { token: orRandom(token), 'scoped-token-key': orRandom(key), 'salt-seed': orRandom(seed) };
}

function cacheHolder(ownObject: WatchOwnObject, enqueue: () => void): Holder {
  const trust = ownObject(ConfigMaps, 'trust');
  const service = ownObject(Services, 'cache');
  trust.onChange(enqueue);
  service.onChange(enqueue);
  return {
    secret: ownObject(Secrets, 'cache-tls'),
    names: ['larder-cache'],
    extras: cacheSecrets,
    async publish(bundle, signal) {
      // The proxy mounts this, and outlasts an uninstall.
      await trust.write(
        trust.current,
        { 'ca.crt': bundle, 'cache-address': addressOf(service.current) },
        signal,
        'proxy',
      );
    },
  };
}

/** Returns the Service's address, or an empty string while it has none. It is not a name, because the proxy does not use the cluster's DNS. */
function addressOf(service: Service | undefined): string {
  const { clusterIP, ports: [first] = [] } = service?.spec ?? {};
  if (!clusterIP || clusterIP === 'None' || !first) return '';
  return formatAddress(clusterIP, first.port);
}

function filesOf(secret: Secret | undefined): Files {
  return Object.fromEntries(Object.keys(secret?.data ?? {}).map((key) => [key, secretText(secret, key)]));
}
