import { watchCachedImages, watchRepositories } from './cluster/catalog.ts';
import { watchNodes } from './cluster/nodes.ts';
import { Usage } from './cluster/usage.ts';
import type { Context } from './context.ts';
import { controlCachedImages } from './images/cachedimage.ts';
import { Checks } from './images/checks.ts';
import { controlExpiry } from './images/expiry.ts';
import { Fills } from './images/fills.ts';
import { measureImages } from './images/metrics.ts';
import { controlPods } from './images/pods.ts';
import { controlRepositories } from './images/repository.ts';
import { controlRescue } from './rescue/controller.ts';
import { Credentials } from './secrets/credentials.ts';
import { controlDerivedSecrets } from './secrets/derived.ts';
import { watchPullSecrets } from './secrets/pull-secrets.ts';
import { controlScopedTokens } from './secrets/scoped-tokens.ts';
import { Cache } from './store/cache.ts';
import { controlCollection } from './store/collection.ts';
import { controlNeeds } from './store/needs.ts';
import type { World } from './world.ts';

/** Everything that follows from what the cluster runs. */
export function caching(context: Context): void {
  const { operator, proxy } = context.config.current;
  const world: World = {
    ...context,
    usage: new Usage(context),
    nodes: watchNodes(context),
    cachedImages: watchCachedImages(context),
    repositories: watchRepositories(context),
    cache: new Cache(context),
  };
  const secrets = operator.secretAccess ? watchPullSecrets(context) : undefined;
  const credentials = new Credentials(world, secrets);
  const checks = new Checks(world, credentials);

  controlPods(world);
  controlCachedImages(world, new Fills(world, credentials, checks), checks);
  controlRepositories(world);
  controlExpiry(world);
  controlCollection(world, controlNeeds(world));
  measureImages(world);

  // In mirror mode pods keep their images, so their own pull secrets apply and the runtime falls back by itself.
  if (proxy.mode === 'mirror') return;
  controlRescue(world, checks);
  if (!secrets) return;
  controlDerivedSecrets(world, secrets);
  controlScopedTokens(world, secrets);
}
