{{- with .Values.httpRoute }}
{{- if .enabled }}
{{- if not .parentRefs }}
{{- fail "with httpRoute.enabled, set httpRoute.parentRefs" }}
{{- end }}
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  {{- include "rejoin.metadata" (dict "root" $ "component" "gateway" "suffix" "") | nindent 2 }}
  {{- with .annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  parentRefs: {{- toYaml .parentRefs | nindent 4 }}
  {{- with .hostnames }}
  hostnames: {{- toYaml . | nindent 4 }}
  {{- end }}
  rules:
    - backendRefs:
        - {name: {{ include "rejoin.name" $ }}, port: {{ int $.Values.service.port }}}
      # Some gateways would otherwise cut a stream after 15 seconds.
      timeouts: {request: 0s}
{{- end }}
{{- end }}
