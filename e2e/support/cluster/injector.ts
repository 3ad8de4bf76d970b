import { readFile } from 'node:fs/promises';
import { json } from 'node:stream/consumers';
import { MutatingWebhookConfigurations, type Pod } from '../../../lib/kube/resources.ts';
import { waitFor } from '../wait.ts';
import type { Cluster } from './cluster.ts';
import type { TestNamespace } from './namespace.ts';

/** Starts a webhook that runs after Larder's, and adds a container `sidecar` to each new pod of a namespace. */
export async function injectSidecar(cluster: Cluster, namespace: TestNamespace, image: string) {
  const seen: Pod[] = [];
  const server = await cluster.serve((request, response) => {
    void json(request).then(({ apiVersion, kind, request: { uid, object, userInfo } }: any) => {
      // Larder's own dry runs pass through here too.
      if (!userInfo.username.endsWith(':larder-webhook')) seen.push(object);
      const patch = [{ op: 'add', path: '/spec/containers/-', value: { name: 'sidecar', image } }];
      const answer = { uid, allowed: true, patchType: 'JSONPatch', patch: btoa(JSON.stringify(patch)) };
      response.setHeader('content-type', 'application/json');
      response.end(JSON.stringify({ apiVersion, kind, response: answer }));
    });
  });
  // Webhooks run in the order of their names.
  const metadata = { name: `zzzz-${namespace.name}` };
  await cluster.kube.create(MutatingWebhookConfigurations, {
    metadata,
    webhooks: [
      {
        name: 'inject.sidecar.test',
        admissionReviewVersions: ['v1'],
        sideEffects: 'None',
        clientConfig: { url: `https://${server.address}/`, caBundle: await readFile(cluster.caFile, 'base64') },
        namespaceSelector: { matchLabels: { 'kubernetes.io/metadata.name': namespace.name } },
        rules: [{ apiGroups: [''], apiVersions: ['v1'], resources: ['pods'], operations: ['CREATE'] }],
      },
    ],
  });
  const dryRun = ['run', 'probe', `--image=${image}`, '--dry-run=server'];
  await waitFor('the injector', async () => (await namespace.kubectl(dryRun)) && seen.length > 0);
  return { seen, [Symbol.asyncDispose]: () => cluster.kube.delete(MutatingWebhookConfigurations, metadata) };
}
