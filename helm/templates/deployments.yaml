{{- range $role := list "gateway" "producer" }}
{{- $this := dict "root" $ "component" $role }}
{{- $values := get $.Values $role }}
---
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "rejoin.metadata" $this | nindent 2 }}
spec:
  {{- if not $values.autoscaling.enabled }}
  replicas: {{ int $values.replicas }}
  {{- end }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 25%}
  selector:
    matchLabels: {{- include "rejoin.selector" $this | nindent 6 }}
  template:
    metadata: {{- include "rejoin.podMetadata" (merge (dict "config" (include "rejoin.settings" $)) $this) | nindent 6 }}
    spec:
      {{- include "rejoin.podBase" $ | nindent 6 }}
      {{- with include "rejoin.serviceAccount" $ }}
      serviceAccountName: {{ quote . }}
      {{- end }}
      {{- include "rejoin.placement" $this | trim | nindent 6 }}
      {{- include "rejoin.volumes" $ | nindent 6 }}
      {{- if eq $role "gateway" }}
      # The hook, the spread, and time for the last writes and requests.
      terminationGracePeriodSeconds: {{ add $values.preStopSeconds $values.drainSpreadSeconds 45 }}
      {{- else }}
      # The drain, and time to write the end of what is left.
      terminationGracePeriodSeconds: {{ add $values.drainTimeoutSeconds 45 }}
      {{- end }}
      containers:
        - name: {{ $role }}
          {{- include "rejoin.container" $this | nindent 10 }}
          args:
            - {{ $role }}
            - --listen=0.0.0.0:8788
            - --metrics-listen=0.0.0.0:9090
            {{- if eq $role "gateway" }}
            - --drain-spread={{ int $values.drainSpreadSeconds }}s
            {{- else }}
            - --drain-timeout={{ int $values.drainTimeoutSeconds }}s
            {{- end }}
          {{- if $values.preStopSeconds }}
          lifecycle:
            preStop:
              sleep: {seconds: {{ int $values.preStopSeconds }}}
          {{- end }}
          ports:
            - {name: http, containerPort: 8788}
            - {name: metrics, containerPort: 9090}
          # A pod that comes before NATS waits for it, alive and unready.
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 150
          # Slow to fail: when NATS is briefly away every gateway is unready at
          # once, and a balancer's 503 would stop an EventSource for good.
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 12
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          resources: {{- toYaml $values.resources | nindent 12 }}
{{- end }}
