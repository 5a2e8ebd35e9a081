{{- $url := printf "--url=http://%s.%s.svc:%d" (include "rejoin.name" .) .Release.Namespace (int .Values.service.port) }}
{{- /* One checks NATS, the streams and the producers; the other the Service, a gateway and the key. */}}
{{- range $name, $args := dict "doctor" (list "doctor") "api" (list "runs" "list" "--limit=1" $url) }}
{{- $this := dict "root" $ "component" "test" "suffix" (printf "test-%s" $name) }}
---
apiVersion: v1
kind: Pod
metadata:
  {{- include "rejoin.metadata" $this | nindent 2 }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation
spec:
  {{- include "rejoin.podBase" $ | nindent 2 }}
  {{- include "rejoin.volumes" $ | nindent 2 }}
  {{- with $.Values.gateway.nodeSelector }}
  nodeSelector: {{- toYaml . | nindent 4 }}
  {{- end }}
  {{- with $.Values.gateway.tolerations }}
  tolerations: {{- toYaml . | nindent 4 }}
  {{- end }}
  restartPolicy: Never
  containers:
    - name: {{ $name }}
      {{- include "rejoin.container" $this | nindent 6 }}
      args: {{ toJson $args }}
      resources:
        requests: {cpu: 50m, memory: 64Mi}
        limits: {memory: 256Mi}
{{- end }}
