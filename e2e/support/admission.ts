/** Other admission controllers, as clusters have them beside Larder. */
import type { RequestListener } from 'node:http';
import { json } from 'node:stream/consumers';

/** A policy and its binding, which admit a pod of `namespace` only if the CEL expression `allowed` holds for each `image`. */
export function imagePolicy(namespace: string, allowed: string): object[] {
  const common = { apiVersion: 'admissionregistration.k8s.io/v1', metadata: { name: `images-${namespace}` } };
  const rule = { apiGroups: [''], apiVersions: ['v1'], operations: ['CREATE', 'UPDATE'] };
  const holdsFor = (list: string) => `object.spec.?${list}.orValue([]).map(c, c.image).all(image, ${allowed})`;
  const spec = {
    matchConstraints: {
      namespaceSelector: { matchLabels: { 'kubernetes.io/metadata.name': namespace } },
      resourceRules: [{ ...rule, resources: ['pods', 'pods/ephemeralcontainers'] }],
    },
    validations: ['containers', 'ephemeralContainers'].map((list) => ({
      expression: holdsFor(list),
      message: 'image not allowed',
    })),
  };
  const binding = { policyName: common.metadata.name, validationActions: ['Deny'] };
  return [
    { ...common, kind: 'ValidatingAdmissionPolicy', spec },
    { ...common, kind: 'ValidatingAdmissionPolicyBinding', spec: binding },
  ];
}

/** A webhook that adds each request to `seen`, and answers with the JSON patch that `mutate` gives for its pod. */
export function mutatingWebhook(seen: object[], mutate: (pod: any) => object[]): RequestListener {
  return (request, response) => {
    void json(request).then(({ apiVersion, kind, request: review }: any) => {
      seen.push(review);
      const patch = { patchType: 'JSONPatch', patch: btoa(JSON.stringify(mutate(review.object))) };
      response.setHeader('content-type', 'application/json');
      response.end(JSON.stringify({ apiVersion, kind, response: { uid: review.uid, allowed: true, ...patch } }));
    });
  };
}
