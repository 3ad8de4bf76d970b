{{- with include "larder.bootstrap" . | fromYaml -}}
{{- $service := $.Values.bootstrap.service | default dict -}}
{{- $images := dict "larder.dev/proxy-image" .proxyImage "larder.dev/other-images" (join "," .otherImages) -}}
# Serves the images in its annotations to nodes that have no proxy yet. The operator keeps those images in the store.
apiVersion: v1
kind: Service
metadata:
  {{- include "larder.metadata" (list $ "bootstrap") | nindent 2 }}
  annotations:
    {{- merge $images ($service.annotations | default dict) | toYaml | nindent 4 }}
spec:
  type: {{ $service.type | default "NodePort" }}
  selector:
    {{- include "larder.selector" (list $ "cache") | nindent 4 }}
  ports:
    - name: bootstrap
      port: 7444
      targetPort: bootstrap
      {{- with $service.nodePort }}
      nodePort: {{ int . }}
      {{- end }}
{{- end }}
