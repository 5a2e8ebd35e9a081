{{- if .Values.networkPolicy.enabled }}
{{- $policy := .Values.networkPolicy }}
{{- $release := dict "podSelector" (dict "matchLabels" (include "rejoin.releaseSelector" . | fromYaml)) }}
{{- range $role := list "gateway" "producer" }}
{{- $this := dict "root" $ "component" $role }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "rejoin.metadata" $this | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "rejoin.selector" $this | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: 9090}]
      from: {{- $policy.metricsFrom | default (list (dict "podSelector" (dict))) | toYaml | nindent 8 }}
    {{- if eq $role "gateway" }}
    - ports: [{port: 8788}]
      {{- with $policy.gatewayFrom }}
      from: {{- append . $release | toYaml | nindent 8 }}
      {{- end }}
    {{- end }}
{{- end }}
{{- if .Values.nats.enabled }}
{{- $this := dict "root" . "component" "nats" }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "rejoin.metadata" $this | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "rejoin.selector" $this | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: 4222}]
      from: {{- append $policy.natsFrom $release | toYaml | nindent 8 }}
    - ports: [{port: 6222}, {port: 8222}]
      from:
        - podSelector:
            matchLabels: {{- include "rejoin.selector" $this | nindent 14 }}
    {{- with $policy.metricsFrom }}
    - ports: [{port: 8222}]
      from: {{- toYaml . | nindent 8 }}
    {{- end }}
{{- end }}
{{- end }}
