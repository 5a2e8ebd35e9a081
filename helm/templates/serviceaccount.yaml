{{- if (.Values.serviceAccount).create }}
{{- $metadata := include "rejoin.metadata" (dict "root" . "component" "account") | fromYaml }}
apiVersion: v1
kind: ServiceAccount
metadata: {{- mergeOverwrite $metadata (dict "name" (include "rejoin.serviceAccount" .) "annotations" .Values.serviceAccount.annotations) | toYaml | nindent 2 }}
automountServiceAccountToken: false
{{- end }}
