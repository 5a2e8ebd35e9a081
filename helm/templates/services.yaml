{{- $gateway := dict "root" . "component" "gateway" "suffix" "" }}
apiVersion: v1
kind: Service
metadata:
  {{- include "rejoin.metadata" $gateway | nindent 2 }}
  {{- with .Values.service.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ .Values.service.type }}
  selector: {{- include "rejoin.selector" $gateway | nindent 4 }}
  ports:
    - {name: http, port: {{ int .Values.service.port }}, targetPort: http}
{{- range $role := list "gateway" "producer" }}
{{- $this := dict "root" $ "component" $role "suffix" (printf "%s-stats" $role) }}
---
# Apart from the Service above, which may be public: this port asks for no key.
apiVersion: v1
kind: Service
metadata: {{- include "rejoin.metadata" $this | nindent 2 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {{- include "rejoin.selector" $this | nindent 4 }}
  ports:
    - {name: metrics, port: 9090, targetPort: metrics}
{{- end }}
