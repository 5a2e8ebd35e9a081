apiVersion: v1
kind: ConfigMap
metadata: {{- include "rejoin.metadata" (dict "root" . "component" "settings" "suffix" "") | nindent 2 }}
data:
  rejoin.yaml: | {{- include "rejoin.settings" . | nindent 4 }}
