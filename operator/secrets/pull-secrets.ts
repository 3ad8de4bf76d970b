import { whole } from '../../lib/kube/informer.ts';
import { type Secret, Secrets } from '../../lib/kube/resources.ts';
import { Store } from '../../lib/kube/store.ts';
import { DOCKER_CONFIG_JSON, DOCKERCFG } from '../../lib/rewrite/keyring.ts';
import type { Context } from '../context.ts';

/** The cluster's pull secrets of both types, by `namespace/name`. No other Secret is ever read. */
export function watchPullSecrets(context: Context): Store<Secret> {
  const all = new Store<Secret>();
  const watches = [DOCKER_CONFIG_JSON, DOCKERCFG].map((type) =>
    context.watch(Secrets, { fieldSelector: `type=${type}`, trim: whole }),
  );
  for (const watch of watches) {
    watch.subscribe((key) => all.set(key, watches.find((each) => each.get(key))?.get(key)));
  }
  return all;
}
