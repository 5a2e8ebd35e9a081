{{/* rejoin's configuration file: what follows from other values, then `settings` over it. */}}
{{- define "rejoin.settings" -}}
{{- $owned := dict
  "listen" "service.port"
  "metrics-listen" "monitoring.serviceMonitor"
  "drain-spread" "gateway.drainSpreadSeconds"
  "drain-delay" "gateway.preStopSeconds"
  "drain-timeout" "producer.drainTimeoutSeconds"
  "tls-cert" "ingress.tlsSecret"
  "tls-key" "ingress.tlsSecret"
  "nats" "externalNats"
  "secret" "existingSecret"
  "api-key" "existingSecret"
  "operator-key" "env or envFrom (REJOIN_OPERATOR_KEY)"
  "old-secret" "env or envFrom (REJOIN_OLD_SECRET)"
  "jwt-secret" "env or envFrom (REJOIN_JWT_SECRET)"
  "webhook-secret" "env or envFrom (REJOIN_WEBHOOK_SECRET)" -}}
{{- range $key, $instead := $owned -}}
{{- if hasKey $.Values.settings $key -}}
{{- fail (printf "settings.%s cannot be set in this chart: use %s" $key $instead) -}}
{{- end -}}
{{- end -}}
{{- $derived := dict -}}
{{- if .Values.nats.enabled -}}
{{- range $key := list "url" "urlSecret" "credsSecret" "tlsSecret" -}}
{{- if get $.Values.externalNats $key -}}
{{- fail (printf "externalNats.%s is set, and so is nats.enabled: set nats.enabled=false to use your own NATS, or remove externalNats to keep the bundled one and its runs" $key) -}}
{{- end -}}
{{- end -}}
{{- $_ := set $derived "replicas" (min 3 .Values.nats.replicas) -}}
{{- $_ = set $derived "max-store" (printf "%sMiB" (include "rejoin.volumeShare" (dict "root" . "percent" 75))) -}}
{{- else -}}
{{- $_ := set $derived "replicas" .Values.externalNats.streamReplicas -}}
{{- if .Values.externalNats.credsSecret -}}
{{- $_ = set $derived "nats-creds" "/etc/nats-creds/nats.creds" -}}
{{- end -}}
{{- if .Values.externalNats.tlsSecret -}}
{{- $_ = set $derived "nats-tls-ca" "/etc/nats-tls/ca.crt" -}}
{{- end -}}
{{- if .Values.externalNats.clientCert -}}
{{- $_ = required "externalNats.clientCert needs externalNats.tlsSecret" .Values.externalNats.tlsSecret -}}
{{- $_ = set $derived "nats-tls-cert" "/etc/nats-tls/tls.crt" -}}
{{- $_ = set $derived "nats-tls-key" "/etc/nats-tls/tls.key" -}}
{{- end -}}
{{- end -}}
{{- mergeOverwrite $derived .Values.settings | toYaml -}}
{{- end }}

{{- define "rejoin.natsConfig" -}}
server_name: $POD_NAME
listen: "0.0.0.0:4222"
http: "0.0.0.0:8222"
pid_file: "/var/run/nats/nats.pid"
lame_duck_grace_period: "2s"
lame_duck_duration: "30s"
authorization { users: [{user: rejoin, password: $QUOTED_PASSWORD}] }
{{- if include "rejoin.natsSystemUser" . }}
accounts { "$SYS": { users: [{user: system, password: $QUOTED_SYSTEM_PASSWORD}] } }
{{- end }}
jetstream {
  store_dir: "/data"
  max_file_store: {{ include "rejoin.volumeShare" (dict "root" . "percent" 90) }}MB
  sync_interval: {{ .Values.nats.syncInterval | quote }}
}
{{- if gt (int .Values.nats.replicas) 1 }}
cluster {
  name: rejoin
  listen: "0.0.0.0:6222"
  # Clients know every server by name; pod addresses would go stale.
  no_advertise: true
  authorization { user: route, password: $QUOTED_ROUTE_PASSWORD }
  routes: $ROUTES
}
{{- end }}
{{- with .Values.nats.extraConfig }}
{{ . }}
{{- end }}
{{- end }}

{{/* Empty if there is none. */}}
{{- define "rejoin.natsSystemUser" -}}
{{- if ternary .Values.nats.systemUser (not .Values.existingSecret) (kindIs "bool" .Values.nats.systemUser) }}yes{{ end -}}
{{- end }}

{{/* 80% of NATS's memory limit, in bytes, or nothing without one. */}}
{{- define "rejoin.natsMemory" -}}
{{- with toString (dig "limits" "memory" "" .Values.nats.resources | default "") -}}
{{- $unit := regexFind "[A-Za-z]*$" . -}}
{{- with get (dict "" 1 "k" 1e3 "M" 1e6 "G" 1e9 "T" 1e12 "Ki" 1024 "Mi" 1048576 "Gi" 1073741824 "Ti" 1099511627776) $unit -}}
{{- mulf (trimSuffix $unit (toString $.Values.nats.resources.limits.memory)) . 0.8 | int64 -}}
{{- end -}}
{{- end -}}
{{- end }}
