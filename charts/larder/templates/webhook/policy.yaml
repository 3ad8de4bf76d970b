{{- /* RBAC cannot tell a dry run from a real request, so this policy confines the webhook's rights on pods. */}}
{{- if include "larder.dryRuns" . }}
{{- $component := list . "webhook" }}
{{- $user := include "larder.userName" $component }}
{{- $metadata := omit (include "larder.metadata" $component | fromYaml) "namespace" }}
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  {{- toYaml $metadata | nindent 2 }}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - apiGroups: [""]
        apiVersions: [v1]
        resources: [pods]
        operations: [CREATE, UPDATE]
  matchConditions:
    - name: by-the-webhook
      expression: request.userInfo.username == {{ toJson $user }}
  validations:
    - expression: request.operation != 'CREATE' || (has(request.dryRun) && request.dryRun)
      message: Larder's webhook may create pods only in dry runs
      reason: Forbidden
    {{- /* The operator, which may share the account, has to change pods that are on a node. */}}
    {{- if ne $user (include "larder.userName" (list . "operator")) }}
    - expression: request.operation != 'UPDATE' || !has(oldObject.spec.nodeName)
      message: Larder's webhook may change only pods that are not on a node yet
      reason: Forbidden
    {{- end }}
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  {{- toYaml $metadata | nindent 2 }}
spec:
  policyName: {{ $metadata.name }}
  validationActions: [Deny]
{{- end }}
