{{- $name := include "rejoin.name" . }}
{{- with .Values.monitoring.serviceMonitor }}
{{- if .enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata: {{- include "rejoin.metadata" (dict "root" $ "component" "monitoring" "suffix" "" "labels" .labels) | nindent 2 }}
spec:
  selector:
    matchLabels: {{- include "rejoin.releaseSelector" $ | nindent 6 }}
  endpoints:
    - port: metrics
      interval: {{ .interval }}
      relabelings:
        # One job for the release, which the alerts and the dashboard select by.
        - {action: replace, targetLabel: job, replacement: {{ $.Release.Namespace }}/{{ $name }}}
{{- end }}
{{- end }}
{{- with .Values.monitoring.rules }}
{{- if .enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: {{- include "rejoin.metadata" (dict "root" $ "component" "monitoring" "suffix" "" "labels" .labels) | nindent 2 }}
spec: {{- $.Files.Get "files/alerts.yaml" | replace `job="rejoin"` (printf `job="%s/%s"` $.Release.Namespace $name) | nindent 2 }}
{{- end }}
{{- end }}
{{- with .Values.monitoring.dashboard }}
{{- if .enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata: {{- include "rejoin.metadata" (dict "root" $ "component" "dashboard" "labels" .labels) | nindent 2 }}
data:
  rejoin.json: | {{- $.Files.Get "files/dashboard.json" | nindent 4 }}
{{- end }}
{{- end }}
