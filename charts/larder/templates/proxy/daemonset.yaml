{{- if .Values.caching -}}
{{- $part := list . "proxy" -}}
{{- $proxy := .Values.proxy -}}
{{- $mirror := eq $proxy.mode "mirror" -}}
{{- if eq (int $proxy.hostPort) (int $proxy.metricsPort) -}}
  {{- fail "proxy.hostPort and proxy.metricsPort must differ" -}}
{{- end -}}
apiVersion: apps/v1
kind: DaemonSet
metadata:
  {{- include "larder.metadata" $part | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "larder.selector" $part | nindent 6 }}
  {{- if $proxy.hostNetwork }}
  # The new proxy shares the port with the old one, so a node is never without. There is no minReadySeconds:
  # with a surge, the DaemonSet controller can miss the end of that wait, and the rollout stalls.
  updateStrategy:
    rollingUpdate: {maxSurge: 10%, maxUnavailable: 0}
  {{- else }}
  updateStrategy:
    rollingUpdate: {maxSurge: 0, maxUnavailable: 10%}
  {{- end }}
  template:
    metadata:
      {{- include "larder.podMetadata" (append $part (include "larder.config" . | fromYaml).proxy) | nindent 6 }}
    spec:
      {{- include "larder.podSpec" $part | nindent 6 }}
      automountServiceAccountToken: false
      hostNetwork: {{ $proxy.hostNetwork }}
      # It resolves names as the runtime does, and starts before cluster DNS.
      dnsPolicy: Default
      terminationGracePeriodSeconds: 120
      containers:
        - {{ include "larder.container" $part | indent 10 | trim }}
            - --trust=/run/larder/trust
            - --started-file=/dev/shm/started
            {{- if $mirror }}
            - --containerd-hosts=/run/larder/containerd
            {{- end }}
          {{- /* On the host's network, a declared port would keep the next proxy off the node. */}}
          {{- if not $proxy.hostNetwork }}
            - --listen=0.0.0.0
          ports:
            - name: registry
              containerPort: {{ int $proxy.hostPort }}
              hostPort: {{ int $proxy.hostPort }}
              hostIP: {{ $proxy.hostIp | quote }}
          {{- end }}
          env:
            # It runs on every node, so freed memory goes back to the system at once.
            - name: GLIBC_TUNABLES
              value: glibc.malloc.arena_max=1:glibc.malloc.mmap_threshold=131072:glibc.malloc.trim_threshold=131072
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
      volumes:
        {{- include "larder.volumes" . | nindent 8 }}
        - name: trust
          configMap:
            name: {{ include "larder.name" (list . "trust") }}
        {{- if $mirror }}
        - name: containerd
          hostPath: {path: {{ $proxy.containerdHostsDir | quote }}, type: DirectoryOrCreate}
        {{- end }}
{{- end }}
