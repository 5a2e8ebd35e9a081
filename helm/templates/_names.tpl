{{/* Helpers that take a "component" get (dict "root" $ "component" NAME). */}}

{{/*
The prefix of every name. A StatefulSet's name must stay within 52 characters,
so a long one is cut and given a hash that keeps releases apart.
*/}}
{{- define "rejoin.name" -}}
{{- $name := .Values.fullnameOverride | default (ternary .Release.Name (printf "%s-rejoin" .Release.Name) (contains "rejoin" .Release.Name)) -}}
{{- if or (gt (len $name) 47) (not (regexMatch "^[a-z][a-z0-9-]*$" $name)) -}}
{{- $name = printf "r-%s-%s" ($name | replace "." "-" | trunc 36 | trimAll "-") ($name | sha256sum | trunc 8) -}}
{{- end -}}
{{- $name -}}
{{- end }}

{{- define "rejoin.secretName" -}}
{{ .Values.existingSecret | default (include "rejoin.name" .) }}
{{- end }}

{{/* Empty for the namespace's default. */}}
{{- define "rejoin.serviceAccount" -}}
{{- with .Values.serviceAccount }}{{ if .name }}{{ .name }}{{ else if .create }}{{ include "rejoin.name" $ }}{{ end }}{{ end -}}
{{- end }}

{{- define "rejoin.releaseSelector" -}}
app.kubernetes.io/name: rejoin
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "rejoin.selector" -}}
{{ include "rejoin.releaseSelector" .root }}
app.kubernetes.io/component: {{ .component }}
{{- end }}

{{/* The metadata of an object: the prefix, then "suffix" or else the component. */}}
{{- define "rejoin.metadata" -}}
name: {{ include "rejoin.name" .root }}{{ with ternary .suffix .component (hasKey . "suffix") }}-{{ . }}{{ end }}
namespace: {{ .root.Release.Namespace | quote }}
labels:
  {{- include "rejoin.selector" . | nindent 2 }}
  app.kubernetes.io/version: {{ .root.Chart.AppVersion | quote }}
  app.kubernetes.io/managed-by: {{ .root.Release.Service }}
  helm.sh/chart: {{ printf "rejoin-%s" .root.Chart.Version | replace "+" "_" }}
  {{- with .labels }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- end }}

{{/* One URL for each NATS pod, comma-separated. Takes "root", "user" and "port". */}}
{{- define "rejoin.natsURLs" -}}
{{- $nats := printf "%s-nats" (include "rejoin.name" .root) -}}
{{- range $i := until (int .root.Values.nats.replicas) -}}
{{ if $i }},{{ end }}nats://{{ $.user }}@{{ $nats }}-{{ $i }}.{{ $nats }}.{{ $.root.Release.Namespace }}.svc:{{ $.port }}
{{- end -}}
{{- end }}

{{/* "percent" of a NATS volume, in MiB. */}}
{{- define "rejoin.volumeShare" -}}
{{ div (mul (trimSuffix "Gi" .root.Values.nats.storage.size) 1024 .percent) 100 }}
{{- end }}
