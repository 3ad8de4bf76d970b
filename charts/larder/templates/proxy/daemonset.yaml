{{- if .Values.caching -}}
{{- $component := list . "proxy" -}}
{{- $proxy := .Values.proxy -}}
{{- $mirror := eq $proxy.mode "mirror" -}}
{{- $fallback := include "larder.fallbackHostsDir" . -}}
{{- if eq (int $proxy.hostPort) (int $proxy.metricsPort) -}}
  {{- fail "proxy.hostPort and proxy.metricsPort must differ" -}}
{{- end -}}
apiVersion: apps/v1
kind: DaemonSet
metadata:
  {{- include "larder.metadata" $component | nindent 2 }}
  {{- with include "larder.keptWithProxy" . }}
  annotations:
    {{ . }}
  {{- end }}
spec:
  selector:
    matchLabels:
      {{- include "larder.selector" $component | nindent 6 }}
  {{- if $proxy.updateStrategy }}
  updateStrategy:
    {{- toYaml $proxy.updateStrategy | nindent 4 }}
  {{- else if $proxy.hostNetwork }}
  # The new proxy shares the port with the old one, so a node always has one. On a full node, the operator deletes the old
  # one first. There is no minReadySeconds: with a surge, the DaemonSet controller can miss the end of that wait and stall.
  updateStrategy:
    rollingUpdate: {maxSurge: 10%, maxUnavailable: 0}
  {{- else }}
  updateStrategy:
    rollingUpdate: {maxSurge: 0, maxUnavailable: 10%}
  {{- end }}
  template:
    metadata:
      {{- include "larder.podMetadata" (append $component (include "larder.config" . | fromYaml).proxy) | nindent 6 }}
    spec:
      {{- include "larder.podSpec" $component | nindent 6 }}
      automountServiceAccountToken: false
      hostNetwork: {{ $proxy.hostNetwork }}
      # It resolves names as the runtime does, and starts before cluster DNS.
      dnsPolicy: Default
      terminationGracePeriodSeconds: 120
      containers:
        - {{ include "larder.container" $component | indent 10 | trim }}
            - --trust=/run/larder/trust
            - --started-file=/dev/shm/started
            {{- if $mirror }}
            - --containerd-hosts=/run/larder/containerd
            {{- end }}
            {{- with $fallback }}
            - --fallback-hosts=/run/larder/containerd-fallback
            - {{ print "--fallback-hosts-on-node=" . | quote }}
            {{- end }}
          {{- /* On the host's network, a declared port would keep the next proxy off the node. */}}
          {{- if not $proxy.hostNetwork }}
            - --listen=0.0.0.0
          ports:
            - name: registry
              containerPort: {{ int $proxy.hostPort }}
              hostPort: {{ int $proxy.hostPort }}
              hostIP: {{ $proxy.hostIp | quote }}
            {{- range include "larder.formerPorts" . | fromJsonArray }}
            - {containerPort: {{ int . }}, hostPort: {{ int . }}, hostIP: {{ $proxy.hostIp | quote }}}
            {{- end }}
          {{- end }}
          env:
            # It runs on every node, so freed memory goes back to the system at once.
            - name: GLIBC_TUNABLES
              value: glibc.malloc.arena_max=1:glibc.malloc.mmap_threshold=131072:glibc.malloc.trim_threshold=131072
            - {{ include "larder.zoneEnv" . }}
          {{- with $proxy.env }}
            {{- toYaml . | nindent 12 }}
          {{- end }}
          resources:
            {{- toYaml $proxy.resources | nindent 12 }}
          volumeMounts:
            {{- include "larder.mounts" . | nindent 12 }}
            - {name: trust, mountPath: /run/larder/trust, readOnly: true}
            {{- if $mirror }}
            - {name: containerd, mountPath: /run/larder/containerd}
            {{- end }}
            {{- if $fallback }}
            - {name: containerd-fallback, mountPath: /run/larder/containerd-fallback, readOnly: true}
            {{- end }}
      volumes:
        {{- include "larder.volumes" . | nindent 8 }}
        - name: trust
          configMap:
            name: {{ include "larder.name" (list . "trust") }}
        {{- if $mirror }}
        - name: containerd
          hostPath: {path: {{ $proxy.containerdHostsDir | quote }}, type: DirectoryOrCreate}
        {{- end }}
        {{- with $fallback }}
        - name: containerd-fallback
          hostPath: {path: {{ quote . }}, type: DirectoryOrCreate}
        {{- end }}
{{- end }}
