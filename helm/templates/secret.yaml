{{- if not .Values.existingSecret }}
{{- $kept := (lookup "v1" "Secret" .Release.Namespace (include "rejoin.name" .)).data | default dict }}
apiVersion: v1
kind: Secret
metadata:
  {{- include "rejoin.metadata" (dict "root" . "component" "secret" "suffix" "") | nindent 2 }}
  annotations:
    # The NATS volumes outlive an uninstall, and their sealed requests need this key.
    helm.sh/resource-policy: keep
type: Opaque
data:
  {{- range list "secret" "api-key" "nats-password" "nats-route-password" "nats-system-password" }}
  {{ . }}: {{ get $kept . | default (randAlphaNum 48 | b64enc) | quote }}
  {{- end }}
{{- end }}
