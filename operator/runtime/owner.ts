import { MANAGED_BY } from '../../crds/names.ts';
import { type Metadata, ownedBy } from '../../lib/kube/objects.ts';
import { Deployments } from '../../lib/kube/resources.ts';
import type { Environment } from './environment.ts';

export type Installation = Pick<Environment, 'client' | 'env' | 'namespace' | 'release'>;

/**
 * Returns metadata for an object that the operator creates for itself. The operator's Deployment owns the object, so
 * that an uninstall deletes it. Outside a pod there is no owner. In a pod, a missing Deployment means that an uninstall
 * is under way, and this throws so that nothing is created again.
 */
export async function ownMetadata(installation: Installation, name: string, signal: AbortSignal): Promise<Metadata> {
  const { client, env, namespace, release } = installation;
  const owner = (await client.get(Deployments, { namespace, name: `${release}-operator` }, signal))?.metadata;
  if (owner ? owner.deletionTimestamp : env.KUBERNETES_SERVICE_HOST) {
    throw new Error(`${name} is not made, as the Deployment ${release}-operator is gone`);
  }
  const labels = { 'app.kubernetes.io/name': 'larder', ...MANAGED_BY };
  return { namespace, name, labels, ownerReferences: owner && [ownedBy(Deployments, owner)] };
}
