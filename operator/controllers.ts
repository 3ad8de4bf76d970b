/** Every controller of the operator, and what each depends on. The architecture page describes them. */

import type { Config } from '../lib/config/schema.ts';
import type { ControllerSpec } from '../lib/kube/controller.ts';
import { ConfigMaps, Services } from '../lib/kube/resources.ts';
import { bindingConditionController } from './admission/binding-conditions.ts';
import { watchExemptions } from './admission/exemptions.ts';
import { secretPathController } from './admission/secret-paths.ts';
import { certificateController } from './certificates/controller.ts';
import { servingProxies } from './cluster/component-pods.ts';
import { watchCachedImages, watchRepositories } from './cluster/custom-resources.ts';
import { watchNodes } from './cluster/nodes.ts';
import { Usage } from './cluster/usage.ts';
import { imageMirrorController } from './imagemirror/controller.ts';
import { AccessMonitor } from './images/access.ts';
import { cachedImageController } from './images/cachedimage.ts';
import { Checks } from './images/checks.ts';
import { embeddedImageController } from './images/embedded.ts';
import { expiryController } from './images/expiry.ts';
import { Fills } from './images/fills.ts';
import { measureImages } from './images/metrics.ts';
import { repositoryController } from './images/repository.ts';
import { cachedImageStatusController } from './images/status-controller.ts';
import { bootstrapController } from './nodes/bootstrap.ts';
import { canaryController } from './nodes/canary.ts';
import { NodePods } from './nodes/node-pods.ts';
import { watchProxyPods } from './nodes/proxy-pods.ts';
import { proxyRolloutController } from './nodes/proxy-rollout.ts';
import { spreadController } from './nodes/spread.ts';
import { PrePuller } from './prepull/controller.ts';
import { rescueController } from './rescue/controller.ts';
import type { Environment, Watch } from './runtime/environment.ts';
import type { WatchOwnObject } from './runtime/own-object.ts';
import { Salvage } from './salvage/controller.ts';
import { Readers } from './salvage/readers.ts';
import { cacheFilesController } from './secrets/cache-files.ts';
import { Credentials } from './secrets/credentials.ts';
import { derivedSecretController } from './secrets/derived.ts';
import { watchPullSecrets } from './secrets/pull-secrets.ts';
import { secretQuotaController } from './secrets/quota.ts';
import { SalvagedImages } from './secrets/salvaged-images.ts';
import { scopedTokenController } from './secrets/scoped-tokens.ts';
import { garbageCollectionController } from './store/garbage-collection.ts';
import { handoverController } from './store/handover.ts';
import { outagePullController } from './store/outage-pulls.ts';
import { CachePoller } from './store/poller.ts';
import { Replicas } from './store/replicas.ts';
import { retentionSetController } from './store/retention-set.ts';
import { watchVolume } from './store/volume.ts';

/** Sets up controllers that share informers. Groups start separately, so one that cannot sync holds up no other. */
export type Group = (environment: Environment, watch: Watch, ownObject: WatchOwnObject) => ControllerSpec[];

const certificates: Group = (environment, watch, ownObject) => {
  const { client, config, metrics, namespace, release, outsideCertificate } = environment;
  if (outsideCertificate && !config.current.webhook.caching) return [];
  return [certificateController({ client, config, metrics, namespace, release, outsideCertificate, watch, ownObject })];
};

const caching: Group = (environment, watch, ownObject) => {
  const { client, config, events, log, metrics, namespace, cachePort } = environment;
  const nodes = watchNodes(watch);
  const cachedImages = watchCachedImages(watch);
  const usage = new Usage({ client, config, log, namespace, watch, cachedImages });
  const repositories = watchRepositories(watch);
  const secrets = config.current.operator.secretAccess ? watchPullSecrets(watch) : undefined;
  const credentials = new Credentials({ namespace, watch, usage, repositories, cachedImages }, secrets);
  const replicas = new Replicas({ namespace, cachePort, watch, ownObject });
  const cache = new CachePoller({ config, log, replicas });
  const checks = new Checks({ config, metrics, usage, cachedImages, cache, credentials });
  const fills = new Fills({ client, config, events, metrics, usage, nodes, cachedImages, cache, credentials, checks });
  const access = new AccessMonitor({ config, usage, cache, credentials });
  const volume = watchVolume(watch, namespace, environment.storeClaim);
  const [service, storeState] = [ownObject(Services, 'cache'), ownObject(ConfigMaps, 'store')];
  const retentionSet = retentionSetController({
    ...environment,
    volume,
    service,
    storeState,
    usage,
    nodes,
    cachedImages,
    replicas,
  });
  const proxyPods = watchProxyPods(watch, namespace);
  const canaries = new NodePods(environment, watch, 'canary');
  const prePuller = new PrePuller({
    fillFailures: fills.failures,
    ...environment,
    watch,
    usage,
    nodes,
    cachedImages,
    proxyPods,
    cache,
    replicas,
    credentials,
    secrets,
  });
  const readers = new Readers({ client, config, namespace, watch, proxyPods });
  const salvage = new Salvage({ client, config, usage, nodes, cachedImages, cache, credentials, fills, readers });
  measureImages({ metrics, cachedImages, cache });

  const controllers = [
    cache.controller,
    cachedImageController({ client, usage, cachedImages }),
    embeddedImageController({ client, config, log, usage, nodes, cachedImages, cache, credentials }),
    fills.controller,
    checks.controller,
    checks.credentialController,
    access.controller,
    cachedImageStatusController({
      client,
      config,
      events,
      usage,
      cachedImages,
      cache,
      fills,
      checks,
      access,
      pools: prePuller.pools,
      salvageFailures: salvage.states,
    }),
    salvage.controller,
    readers.controller,
    ...prePuller.controllers,
    expiryController({ client, config, events, metrics, usage, cachedImages, cache, credentials }),
    repositoryController({ client, events, cachedImages, repositories }),
    retentionSet,
    garbageCollectionController({
      client,
      config,
      events,
      metrics,
      storeState,
      cache,
      sendRetentionSet: retentionSet.send,
    }),
    outagePullController({ client, storeState, cache }),
    bootstrapController({
      client,
      events,
      namespace,
      release: environment.release,
      watch,
      usage,
      cachedImages,
      proxyPods,
    }),
    proxyRolloutController({ client, events, proxyPods }),
    canaryController({ client, config, events, metrics, proxyPods, canaries }),
    canaries.controller,
  ];
  const proxies = servingProxies(proxyPods, config.current.proxy.port);
  const { exemptions, controller: exemptionController } = watchExemptions({ client, ownObject });
  controllers.push(
    exemptionController,
    rescueController({
      client,
      config,
      events,
      log,
      metrics,
      usage,
      nodes,
      proxies,
      cachedImages,
      secrets,
      cache,
      replicas,
      checks,
      exemptions,
    }),
  );
  // In mirror mode new pods keep their images, so their bindings need no check and their own pull secrets apply.
  if (config.current.proxy.mode === 'mirror') return controllers;

  controllers.push(
    secretPathController({ client, namespace, release: environment.release, watch }),
    bindingConditionController({ client, release: environment.release, watch, nodes, proxies, exemptions }),
  );
  if (!secrets) return controllers;
  return [
    ...controllers,
    secretQuotaController({ client, events, watch, secrets }),
    derivedSecretController({ client, config, usage, secrets, access: access.results, lastChecks: checks.lastChecks }),
    scopedTokenController({
      client,
      config,
      usage,
      secrets,
      replicas,
      salvaged: new SalvagedImages({ cache, cachedImages }),
    }),
  ];
};

const imageMirrors: Group = ({ client, config, env, events, namespace, cachePort }, watch, ownObject) => {
  const replicas = new Replicas({ namespace, cachePort, watch, ownObject });
  return [imageMirrorController({ client, config, env, events, namespace, watch, replicas })];
};

/** New pods of the cache wait for these, so they must not wait for the watches of the whole cluster. */
const ownPods: Group = ({ client, env, events, namespace, cachePort }, watch, ownObject) => {
  const replicas = new Replicas({ namespace, cachePort, watch, ownObject });
  return [
    cacheFilesController({ client, namespace, ownObject }),
    handoverController({ env, namespace, cachePort, watch, replicas }),
    spreadController({ client, events, namespace, watch }),
  ];
};

/** The groups that a configuration needs. A webhook-only install has no custom resources. */
export function groupsFor({ webhook }: Config): readonly Group[] {
  return webhook.caching ? [certificates, ownPods, caching, imageMirrors] : [certificates];
}

/** The settings that decide what is watched. When this changes, the groups are set up anew. */
export function shapeOf({ webhook, operator, proxy }: Config): string {
  return [webhook.caching, operator.secretAccess, proxy.mode, proxy.port, ...proxy.formerPorts].join();
}
