{{- range $component := concat (list "gateway" "producer") (ternary (list "nats") (list) .Values.nats.enabled) }}
{{- if (get $.Values $component).disruptionBudget }}
{{- $this := dict "root" $ "component" $component }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {{- include "rejoin.metadata" $this | nindent 2 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- include "rejoin.selector" $this | nindent 6 }}
{{- end }}
{{- end }}
