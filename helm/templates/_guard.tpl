{{/*
A single server that restarts as part of a cluster deletes its streams, and a cluster's server cannot open its own
alone. Helm refuses such a change where it can read the cluster. Elsewhere each server checks before it starts.
*/}}
{{- define "rejoin.natsChange" -}}
Back up, install a new release and restore into it; see docs/deploying.md.
{{- end }}

{{- define "rejoin.refuseNATSChange" -}}
{{- $installed := lookup "apps/v1" "StatefulSet" .Release.Namespace (printf "%s-nats" (include "rejoin.name" .)) -}}
{{- $from := int (dig "spec" "replicas" 0 $installed) -}}
{{- $to := int .Values.nats.replicas -}}
{{- if and (gt $from 0) (or (and (eq $from 1) (gt $to 1)) (lt $to $from)) -}}
{{- fail (printf "nats.replicas cannot change from %d to %d: stored runs would be lost. %s" $from $to (include "rejoin.natsChange" .)) -}}
{{- end -}}
{{- end }}

{{- define "rejoin.natsGuard" -}}
{{- $nats := printf "%s-nats" (include "rejoin.name" .) -}}
refuse() {
  echo "nats.replicas cannot change $1: stored runs would be lost. Set it back. {{ include "rejoin.natsChange" . }}" >&2
  exit 1
}
exists() { [ -e "$1" ]; }
{{- if eq (int .Values.nats.replicas) 1 }}
if exists /data/*/*/_js_/_meta_; then refuse "to 1"; fi
{{- else }}
if exists /data/*/*/_js_/_meta_; then exit 0; fi
if exists /data/*/*/streams/*; then refuse "from 1"; fi
# A new server stays down beside a single one, so that the rollout stops and that one serves on.
if first=$(wget -q -T 3 -O - http://{{ $nats }}-0.{{ $nats }}.{{ .Release.Namespace }}.svc:8222/varz 2>/dev/null); then
  case $first in *cluster_port*) ;; *) refuse "from 1" ;; esac
fi
{{- end }}
{{- end }}
