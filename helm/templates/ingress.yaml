{{- define "rejoin.ingress.nginx" -}}
# The access log would record read tokens, which travel in the query.
nginx.ingress.kubernetes.io/enable-access-log: "false"
nginx.ingress.kubernetes.io/proxy-buffering: "off"
# Pushed events must pass while their upload is open; the gateway bounds the size.
nginx.ingress.kubernetes.io/proxy-request-buffering: "off"
nginx.ingress.kubernetes.io/proxy-body-size: "0"
nginx.ingress.kubernetes.io/proxy-http-version: "1.1"
# Plain text, binary and non-streaming replies have no heartbeat.
nginx.ingress.kubernetes.io/proxy-read-timeout: "7200"
nginx.ingress.kubernetes.io/proxy-send-timeout: "7200"
{{- end }}

{{- define "rejoin.ingress.alb" -}}
alb.ingress.kubernetes.io/target-type: ip
alb.ingress.kubernetes.io/healthcheck-path: /readyz
alb.ingress.kubernetes.io/load-balancer-attributes: idle_timeout.timeout_seconds=4000
# The balancer must not cut streams before the gateway has closed them between events.
alb.ingress.kubernetes.io/target-group-attributes: deregistration_delay.timeout_seconds={{ add .Values.gateway.preStopSeconds .Values.gateway.drainSpreadSeconds 10 }}
{{- end }}

{{- with .Values.ingress }}
{{- if .enabled }}
{{- $annotations := dict }}
{{- if .preset }}
{{- $annotations = include (printf "rejoin.ingress.%s" .preset) $ | fromYaml }}
{{- end }}
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  {{- include "rejoin.metadata" (dict "root" $ "component" "gateway" "suffix" "") | nindent 2 }}
  annotations: {{- mergeOverwrite $annotations .annotations | toYaml | nindent 4 }}
spec:
  {{- with .className }}
  ingressClassName: {{ quote . }}
  {{- end }}
  {{- if .tlsSecret }}
  tls:
    - hosts: [{{ quote .host }}]
      secretName: {{ quote .tlsSecret }}
  {{- end }}
  rules:
    - host: {{ required "with ingress.enabled, set ingress.host" .host | quote }}
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service:
                name: {{ include "rejoin.name" $ }}
                port: {name: http}
{{- end }}
{{- end }}
