{{- /* Confines changes to pods that exist. new-pods.yaml confines their creation. */}}
{{- if .Values.caching }}
{{- include "larder.policy" (list . "pods" (include "larder.policy.pods" .)) }}
{{- end }}

{{- define "larder.policy.pods" }}
{{- $proxy := printf "localhost:%s/" (include "larder.anyProxyPort" .) }}
{{- $mutable := "activeDeadlineSeconds terminationGracePeriodSeconds tolerations schedulingGates nodeSelector affinity" }}
resourceRules:
  - {apiGroups: [""], apiVersions: [v1], resources: [pods], operations: [UPDATE, DELETE]}
variables:
  - name: isUpdate
    expression: request.operation == 'UPDATE'
  - name: component
    expression: "variables.atHome ? oldObject.metadata.?labels[?'app.kubernetes.io/component'].orValue('') : ''"
  - name: running
    expression: >-
      (oldObject.status.?initContainerStatuses.orValue([]) + oldObject.status.?containerStatuses.orValue([]))
      .filter(it, it.?state.?running.hasValue()).map(it, it.name)
  - name: before
    expression: oldObject.spec.?initContainers.orValue([]) + oldObject.spec.containers
  - name: changed
    expression: >-
      (object.spec.?initContainers.orValue([]) + object.spec.containers)
      .filter(now, !variables.before.exists(was, was.name == now.name && was.image == now.image))
  {{- /* A pod that Larder has renamed may name a port that the chart no longer knows. */}}
  - name: proxy
    expression: >-
      variables.atHome || oldObject.metadata.?annotations[?'larder.dev/original-images'].hasValue() ?
      '^localhost:[0-9]+/' : '^{{ $proxy }}'
  {{- /* For each changed container, its old and new image as upstream names them, in Docker Hub's shortest spelling. */}}
  - name: renames
    expression: >-
      variables.changed.map(now, (variables.before.filter(was, was.name == now.name) + [now])
      .map(container, container.image.lowerAscii())
      .map(image, !image.matches('^localhost:[0-9]+/([^/_]+_|[^/]+[.][^/]+-)[0-9]{1,5}/') ? image :
      image.replace(image.find('[_-][0-9]{1,5}/'), ':' + image.find('[_-][0-9]{1,5}/').substring(1), 1))
      .map(image, image.substring(size(image.find(variables.proxy))))
      .map(image, image.substring(size(image.find('^((index[.]|registry-1[.])?docker[.]io/)?(library/)?')))))
validations:
  - message: Larder's webhook may change only pods that it admits and that are not on a node yet
    expression: >-
      variables.byOperator ||
      (variables.isUpdate && !has(oldObject.spec.nodeName) && !variables.atHome && request.namespace != 'kube-system')
  - message: Larder may change only the images and annotations of a pod
    expression: >-
      !variables.isUpdate || (
      {{ include "larder.policy.unchanged" (list "object.metadata" "oldObject.metadata" "labels ownerReferences finalizers") }} &&
      {{ include "larder.policy.unchanged" (list "object.spec" "oldObject.spec" $mutable) }})
  - message: Larder may not change the image of a running container
    expression: "!variables.isUpdate || variables.changed.all(container, !(container.name in variables.running))"
  {{- /* Other annotations may change with an image, because other webhooks record their checks of it there. */}}
  - message: Larder may only give a container another name for the same image
    expression: >-
      !variables.isUpdate || variables.atHome || (size(variables.renames) > 0 &&
      variables.changed.all(now, !now.image.lowerAscii().startsWith('localhost:') || now.image.matches('^{{ $proxy }}')) &&
      variables.renames.all(names, names[1] == names[0] || names[1].startsWith(names[0] + '@')))
  - message: In its own namespace, Larder may change only a proxy, within the repository of its image
    expression: >-
      !variables.isUpdate || !variables.atHome || (variables.component == 'proxy' &&
      variables.renames.map(names, names.map(name, name.find('^([^@]*/)?[^:@]*'))).all(names, names[1] == names[0]))
  - message: Larder may delete only its components' pods, the pods that it makes, and a pod that waits for a rewritten image volume or lacks its pull secrets
    expression: >-
      variables.isUpdate ||
      variables.component in {{ include "larder.policy.ownPods" . | fromYaml | keys | sortAlpha | concat (list "proxy" "cache" "operator" "webhook") | toJson }} ||
      (oldObject.status.phase == 'Pending' &&
      oldObject.metadata.?ownerReferences.orValue([]).exists(owner, owner.?controller.orValue(false)) &&
      (oldObject.spec.?volumes.orValue([]).exists(it, dyn(it).?image.?reference.orValue('').matches(variables.proxy)) ||
      (has(oldObject.spec.imagePullSecrets) && request.namespace != 'kube-system' &&
      (oldObject.status.?initContainerStatuses.orValue([]) + oldObject.status.?containerStatuses.orValue([]))
      .exists(it, it.?state.?waiting.?reason.orValue('') in ['ErrImagePull', 'ImagePullBackOff']))))
{{- end }}
