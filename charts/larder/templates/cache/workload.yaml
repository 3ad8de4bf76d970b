{{- if .Values.caching -}}
{{- $component := list . "cache" -}}
{{- $name := include "larder.name" $component -}}
{{- $kind := include "larder.cacheKind" . -}}
{{- $storage := include "larder.storage" . | fromYaml -}}
{{- $bootstrap := include "larder.bootstrap" . | fromYaml -}}
{{- $persistence := .Values.registry.persistence -}}
{{- /* A pod that cannot list its records does not wait for a successor either, so only a rolling update saves its store. */}}
{{- range and (ne $storage.scope "ephemeral") (lookup "v1" "Pod" .Release.Namespace "").items | default list -}}
  {{- $labels := .metadata.labels | default dict -}}
  {{- $isOurs := deepEqual $labels (merge (include "larder.selector" $component | fromYaml) $labels) -}}
  {{- $isClosed := and $isOurs (not (hasKey $labels "larder.dev/store")) (eq .status.phase "Running") -}}
  {{- if and $isClosed (has (dict "name" "data" "emptyDir" dict) .spec.volumes) -}}
    {{- fail (printf "this upgrade would lose the store of pod %s: upgrade without registry.persistence first, and set it once that pod has gone" .metadata.name) -}}
  {{- end -}}
{{- end -}}
apiVersion: apps/v1
kind: {{ $kind }}
metadata:
  {{- include "larder.metadata" $component | nindent 2 }}
spec:
  replicas: {{ int $storage.replicas }}
  selector:
    matchLabels:
      {{- include "larder.selector" $component | nindent 6 }}
  {{- if eq $kind "StatefulSet" }}
  serviceName: {{ $name }}-peers
  # Lets an upgrade replace a pod that never became ready.
  podManagementPolicy: Parallel
  {{- else }}
  strategy:
    # An old pod may leave first, so that an upgrade finishes on a cluster with no room for another. One that has the
    # only store may not.
    rollingUpdate: {maxSurge: 1, maxUnavailable: {{ or $storage.shared (gt (int $storage.replicas) 1) | ternary 1 0 }}}
  {{- end }}
  template:
    metadata:
      {{- $settings := list (include "larder.distributionConfig" .) (include "larder.inlineKeys" .) }}
      {{- include "larder.podMetadata" (append $component $settings) | nindent 6 }}
    spec:
      {{- include "larder.podSpec" $component | nindent 6 }}
      automountServiceAccountToken: false
      {{- /* A store that goes with its pod is served until another pod has copied it. */}}
      terminationGracePeriodSeconds: {{ eq $storage.scope "ephemeral" | ternary 3600 120 }}
      initContainers:
        # A sidecar, so that it outlives the cache's drain.
        - name: registry
          restartPolicy: Always
          {{- include "larder.distributionImage" . | nindent 10 }}
          {{- include "larder.securityContext" $component | nindent 10 }}
          terminationMessagePolicy: FallbackToLogsOnError
          command: [registry, serve, /etc/distribution/config.yml]
          env:
            {{- include "larder.storageEnv" . | nindent 12 }}
          {{- if not (include "larder.usesOwnImage" $component) }}
          # The kubelet cannot reach the pod's loopback.
          livenessProbe:
            exec:
              command: [node, -e, "http.get('http://127.0.0.1:5000/v2/', () => process.exit())"]
            initialDelaySeconds: 30
            periodSeconds: 30
            timeoutSeconds: 10
            terminationGracePeriodSeconds: 1
          {{- end }}
          resources:
            {{- toYaml .Values.registry.resources | nindent 12 }}
          volumeMounts:
            {{- include "larder.storageMounts" . | nindent 12 }}
            {{- if include "larder.bucketAuthorities" . }}
            - {name: authorities, mountPath: /run/larder/authorities, readOnly: true}
            {{- end }}
      {{- if include "larder.signsUrls" . }}
        {{- include "larder.signer" . | nindent 8 }}
      {{- end }}
      containers:
        - {{ include "larder.container" $component | indent 10 | trim }}
            - --tls=/run/larder/tls
            - --port=7443
            - --page-port=8090
            - --distribution=http://127.0.0.1:5000
            {{- if include "larder.signsUrls" . }}
            - --signer=http://127.0.0.1:5002
            {{- end }}
            {{- /* On the store's own mount, a download enters the store with no copy. A claim's room is left to the store. */}}
            - --spool={{ eq $storage.kind "none" | ternary "/var/lib/registry/spool" "/var/spool/larder" }}
            - --disk-reserve={{ include "larder.diskReserve" . }}
            {{- with $bootstrap }}
            - --bootstrap-port=7444
            {{- with .proxyImage }}
            - {{ print "--bootstrap-proxy-image=" . | quote }}
            {{- end }}
            {{- range .otherImages }}
            - {{ print "--bootstrap-image=" . | quote }}
            {{- end }}
            {{- end }}
            {{- if $storage.onDisk }}
            - --volume=/var/lib/registry
            {{- else }}
            - --distribution-config=/etc/distribution/config.yml
            {{- end }}
            {{- /* Even one replica has a peer while it is rolled. */}}
            - --peers={{ $name }}-peers.{{ .Release.Namespace }}.svc
            - --address=$(POD_IP)
            - --store={{ $storage.scope }}
          ports:
            - {name: https, containerPort: 7443}
            - {name: metrics, containerPort: 8080}
            {{- if $bootstrap }}
            - {name: bootstrap, containerPort: 7444}
            {{- end }}
          env:
            {{- include "larder.cacheEnv" . | nindent 12 }}
          resources:
            {{- include "larder.cacheResources" . | nindent 12 }}
          volumeMounts:
            - {name: config, mountPath: /etc/larder, readOnly: true}
            {{- include "larder.storageMounts" . | nindent 12 }}
            - {name: tls, mountPath: /run/larder/tls, readOnly: true}
            {{- if ne $storage.kind "none" }}
            - {name: spool, mountPath: /var/spool/larder}
            {{- end }}
            - {name: files, mountPath: /run/larder/logins, readOnly: true}
            - {name: files, mountPath: /run/larder/authorities, readOnly: true}
      volumes:
        - name: config
          configMap:
            name: {{ include "larder.name" (list . "config") }}
        - name: files
          secret:
            secretName: {{ $name }}-files
        {{- with include "larder.bucketAuthorities" . }}
        - name: authorities
          secret:
            secretName: {{ . | quote }}
        {{- end }}
        - name: distribution
          secret:
            secretName: {{ include "larder.name" (list . "distribution") }}
        - name: tls
          secret:
            secretName: {{ $name }}-tls
        - {name: {{ eq $storage.kind "none" | ternary "data" "spool" }}, emptyDir: {}}
        {{- if eq $storage.kind "volume" }}
        - name: data
          persistentVolumeClaim:
            claimName: {{ $persistence.existingClaim | default $name | quote }}
        {{- else if and (eq $storage.kind "gcs") $persistence.gcsExistingSecret }}
        - name: gcs
          secret:
            secretName: {{ $persistence.gcsExistingSecret | quote }}
        {{- end }}
{{- end }}

{{- /* kuik's controllers fetched the images, so their HTTP proxy is the cache's too. The last value of a name wins. */}}
{{- define "larder.cacheEnv" -}}
{{- $all := list (dict "name" "POD_IP" "valueFrom" (dict "fieldRef" (dict "fieldPath" "status.podIP"))) (include "larder.zoneEnv" . | fromYaml) -}}
{{- $all = append $all (dict "name" "LARDER_NODE" "valueFrom" (dict "fieldRef" (dict "fieldPath" "spec.nodeName"))) -}}
{{- range .Values.controllers.env -}}
  {{- if regexMatch "(?i)^(https?|no)_proxy$" .name }}{{ $all = append $all . }}{{ end -}}
{{- end -}}
{{- $onDisk := (include "larder.storage" . | fromYaml).onDisk -}}
{{- $ofStorage := ternary list (include "larder.storageEnv" . | fromYamlArray) $onDisk -}}
{{- $env := list -}}
{{- $seen := dict -}}
{{- range concat $all $ofStorage (.Values.cache.env | default list) | reverse -}}
  {{- if not (hasKey $seen .name) }}{{ $env = prepend $env . }}{{ end -}}
  {{- $_ := set $seen .name true -}}
{{- end -}}
{{- /* The cache goes to a bucket as Distribution does, which may not be its own way to registries. */ -}}
{{- $byName := dict -}}
{{- range $ofStorage }}{{ $_ := set $byName .name . }}{{ end -}}
{{- range $variable := ternary list $env $onDisk -}}
  {{- $given := get $byName .name | default (dict "value" "") -}}
  {{- if and (regexMatch "(?i)^(https?|no)_proxy$" .name) (not (deepEqual $given $variable)) -}}
    {{- $env = append $env (merge (dict "name" (print "LARDER_BUCKET_" .name)) $given) -}}
  {{- end -}}
{{- end -}}
{{- toYaml $env -}}
{{- end -}}
