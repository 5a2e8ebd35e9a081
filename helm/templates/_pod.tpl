{{/* What every pod's spec has. */}}
{{- define "rejoin.podBase" -}}
automountServiceAccountToken: false
{{- /* Links to a Service named rejoin would be REJOIN_* variables, which are settings. */}}
enableServiceLinks: false
securityContext: {{- toYaml .Values.podSecurityContext | nindent 2 }}
{{- with .Values.imagePullSecrets }}
imagePullSecrets: {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}

{{/* A pod template's metadata. Takes a component, and the "config" whose change restarts it. */}}
{{- define "rejoin.podMetadata" -}}
{{- $values := get .root.Values .component -}}
labels: {{- mergeOverwrite (dict) $values.podLabels (include "rejoin.selector" . | fromYaml) | toYaml | nindent 2 }}
annotations: {{- mergeOverwrite (dict) $values.podAnnotations (dict "checksum/config" (sha256sum .config)) | toYaml | nindent 2 }}
{{- end }}

{{/* Where a component's pods go. */}}
{{- define "rejoin.placement" -}}
{{- $values := get .root.Values .component -}}
{{- range $key := list "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
{{- with get $values $key }}
{{ toYaml (dict $key .) }}
{{- end }}
{{- end }}
topologySpreadConstraints:
{{- with $values.topologySpreadConstraints }}
  {{- toYaml . | nindent 2 }}
{{- else }}
  - topologyKey: kubernetes.io/hostname
    maxSkew: 1
    {{- if eq .component "nats" }}
    {{- /* Two servers on one node would let that node's loss stop the cluster. */}}
    whenUnsatisfiable: DoNotSchedule
    minDomains: {{ int .root.Values.nats.replicas }}
    nodeTaintsPolicy: Honor
    {{- else }}
    whenUnsatisfiable: ScheduleAnyway
    {{- end }}
    labelSelector:
      matchLabels: {{- include "rejoin.selector" . | nindent 8 }}
  - topologyKey: topology.kubernetes.io/zone
    maxSkew: 1
    whenUnsatisfiable: ScheduleAnyway
    labelSelector:
      matchLabels: {{- include "rejoin.selector" . | nindent 8 }}
{{- end }}
{{- end }}

{{/* A variable from the release's Secret. Takes "root", "name" and "key". */}}
{{- define "rejoin.secretEnv" -}}
- name: {{ .name }}
  valueFrom:
    secretKeyRef: {name: {{ include "rejoin.secretName" .root | quote }}, key: {{ .key }}}
{{- end }}

{{/* What every rejoin container has. Takes a component. */}}
{{- define "rejoin.container" -}}
{{- $own := ternary .root.Values.producer (dict) (eq .component "producer") -}}
{{- with .root -}}
image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
securityContext: {{- toYaml .Values.securityContext | nindent 2 }}
terminationMessagePolicy: FallbackToLogsOnError
env:
  - {name: REJOIN_CONFIG, value: /etc/rejoin/rejoin.yaml}
  {{- include "rejoin.secretEnv" (dict "root" . "name" "REJOIN_SECRET" "key" "secret") | nindent 2 }}
  {{- include "rejoin.secretEnv" (dict "root" . "name" "REJOIN_API_KEY" "key" "api-key") | nindent 2 }}
  {{- if .Values.nats.enabled }}
  {{- include "rejoin.secretEnv" (dict "root" . "name" "NATS_PASSWORD" "key" "nats-password") | nindent 2 }}
  - name: REJOIN_NATS
    value: {{ include "rejoin.natsURLs" (dict "root" . "user" "rejoin:$(NATS_PASSWORD)" "port" 4222) | quote }}
  {{- else if .Values.externalNats.urlSecret }}
  - name: REJOIN_NATS
    valueFrom:
      secretKeyRef: {name: {{ .Values.externalNats.urlSecret | quote }}, key: url}
  {{- else }}
  - name: REJOIN_NATS
    value: {{ required "with nats.enabled=false, set externalNats.url or externalNats.urlSecret" .Values.externalNats.url | quote }}
  {{- end }}
  {{- with concat .Values.env ($own.env | default list) }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- with concat .Values.envFrom ($own.envFrom | default list) }}
envFrom: {{- toYaml . | nindent 2 }}
{{- end }}
volumeMounts:
  - {name: settings, mountPath: /etc/rejoin, readOnly: true}
  {{- range $name, $_ := include "rejoin.natsFiles" . | fromYaml }}
  - {name: {{ $name }}, mountPath: /etc/{{ $name }}, readOnly: true}
  {{- end }}
  {{- with .Values.volumeMounts }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- end }}
{{- end }}

{{- define "rejoin.volumes" -}}
volumes:
  - name: settings
    configMap: {name: {{ include "rejoin.name" . }}}
  {{- range $name, $secret := include "rejoin.natsFiles" . | fromYaml }}
  - name: {{ $name }}
    secret: {secretName: {{ $secret | quote }}}
  {{- end }}
  {{- with .Values.volumes }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- end }}

{{/* The Secrets to mount for an external NATS, by volume name. */}}
{{- define "rejoin.natsFiles" -}}
{{- if not .Values.nats.enabled }}
{{- with .Values.externalNats.credsSecret }}
nats-creds: {{ quote . }}
{{- end }}
{{- with .Values.externalNats.tlsSecret }}
nats-tls: {{ quote . }}
{{- end }}
{{- end }}
{{- end }}
