{{- /* Whoever can rewrite a webhook's registration can have any object sent anywhere, and changed there. */}}
{{- include "larder.policy" (list . "registration" (include "larder.policy.registration" .)) }}

{{- define "larder.policy.registration" }}
{{- $fields := "rules failurePolicy matchPolicy namespaceSelector objectSelector sideEffects timeoutSeconds reinvocationPolicy" }}
resourceRules:
  - apiGroups: [admissionregistration.k8s.io]
    apiVersions: [v1]
    resources: [mutatingwebhookconfigurations]
    operations: [UPDATE]
validations:
  - message: Larder may change only the caBundle, the paths and the list of nodes in its webhook's registration
    expression: >-
      size(object.webhooks) == size(oldObject.webhooks) &&
      object.webhooks.all(now, oldObject.webhooks.exists(was, now.name == was.name &&
      {{ include "larder.policy.unchanged" (list "now" "was" $fields) }} &&
      {{ include "larder.policy.unchanged" (list "now.clientConfig" "was.clientConfig" "url service.?namespace service.?name service.?port") }} &&
      was.?matchConditions.orValue([]).all(it, it.name == 'node' || it in now.?matchConditions.orValue([]))))
{{- end }}
