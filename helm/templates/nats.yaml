{{- if .Values.nats.enabled }}
{{- $this := dict "root" . "component" "nats" }}
{{- $name := printf "%s-nats" (include "rejoin.name" .) }}
{{- $config := include "rejoin.natsConfig" . }}
{{- include "rejoin.refuseNATSChange" . }}
{{- /* A running pod sees a changed ConfigMap, and its container restarts unguarded. So it must not find the other kind of file. */}}
{{- $file := ternary "single.conf" "nats.conf" (eq (int .Values.nats.replicas) 1) }}
apiVersion: v1
kind: ConfigMap
metadata: {{- include "rejoin.metadata" $this | nindent 2 }}
data:
  {{ $file }}: | {{- $config | nindent 4 }}
---
apiVersion: v1
kind: Service
metadata: {{- include "rejoin.metadata" $this | nindent 2 }}
spec:
  clusterIP: None
  # The servers must find each other before any of them is ready.
  publishNotReadyAddresses: true
  selector: {{- include "rejoin.selector" $this | nindent 4 }}
  ports:
    - {name: client, port: 4222, targetPort: client, appProtocol: tcp}
    - {name: cluster, port: 6222, targetPort: cluster, appProtocol: tcp}
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {{- include "rejoin.metadata" $this | nindent 2 }}
spec:
  serviceName: {{ $name }}
  replicas: {{ int .Values.nats.replicas }}
  podManagementPolicy: Parallel
  minReadySeconds: 10
  selector:
    matchLabels: {{- include "rejoin.selector" $this | nindent 6 }}
  template:
    metadata: {{- include "rejoin.podMetadata" (merge (dict "config" $config) $this) | nindent 6 }}
    spec:
      {{- include "rejoin.podBase" . | nindent 6 }}
      {{- include "rejoin.placement" $this | trim | nindent 6 }}
      terminationGracePeriodSeconds: 60
      volumes:
        - name: config
          configMap: {name: {{ $name }}}
        - name: pid
          emptyDir: {}
      initContainers:
        - name: guard
          {{- /* It needs a shell, which only the Alpine image has. */}}
          {{- $tag := .Values.nats.image.tag }}
          image: {{ printf "%s:%s" .Values.nats.image.repository (ternary $tag (printf "%s-alpine" (regexReplaceAll "-(scratch|linux)$" $tag "")) (not (regexMatch "^[0-9.]+(-scratch|-linux)?$" $tag))) | quote }}
          imagePullPolicy: {{ .Values.nats.image.pullPolicy }}
          securityContext: {{- toYaml .Values.securityContext | nindent 12 }}
          terminationMessagePolicy: FallbackToLogsOnError
          command: [sh, -c, {{ include "rejoin.natsGuard" . | quote }}]
          volumeMounts:
            - {name: data, mountPath: /data, readOnly: true}
          resources: {{- toYaml .Values.nats.resources | nindent 12 }}
      containers:
        - name: nats
          image: {{ printf "%s:%s" .Values.nats.image.repository .Values.nats.image.tag | quote }}
          imagePullPolicy: {{ .Values.nats.image.pullPolicy }}
          securityContext: {{- toYaml .Values.securityContext | nindent 12 }}
          terminationMessagePolicy: FallbackToLogsOnError
          command: [nats-server]
          args: [--config, /etc/nats/{{ $file }}]
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            {{- include "rejoin.secretEnv" (dict "root" . "name" "PASSWORD" "key" "nats-password") | nindent 12 }}
            {{- include "rejoin.secretEnv" (dict "root" . "name" "ROUTE_PASSWORD" "key" "nats-route-password") | nindent 12 }}
            # NATS parses a variable as configuration: unquoted, 1234 or 5kb is a number.
            - {name: QUOTED_PASSWORD, value: '"$(PASSWORD)"'}
            - {name: QUOTED_ROUTE_PASSWORD, value: '"$(ROUTE_PASSWORD)"'}
            {{- if include "rejoin.natsSystemUser" . }}
            {{- include "rejoin.secretEnv" (dict "root" . "name" "SYSTEM_PASSWORD" "key" "nats-system-password") | nindent 12 }}
            - {name: QUOTED_SYSTEM_PASSWORD, value: '"$(SYSTEM_PASSWORD)"'}
            {{- end }}
            {{- with include "rejoin.natsMemory" . }}
            - {name: GOMEMLIMIT, value: {{ quote . }}}
            {{- end }}
            - name: ROUTES
              value: {{ include "rejoin.natsURLs" (dict "root" . "user" "route:$(ROUTE_PASSWORD)" "port" 6222) | splitList "," | toJson | quote }}
          volumeMounts:
            - {name: config, mountPath: /etc/nats, readOnly: true}
            - {name: pid, mountPath: /var/run/nats}
            - {name: data, mountPath: /data}
          ports:
            - {name: client, containerPort: 4222}
            - {name: cluster, containerPort: 6222}
            - {name: monitor, containerPort: 8222}
          lifecycle:
            # Lame duck mode hands over leadership and moves clients before the server goes.
            preStop:
              exec:
                command: [nats-server, --signal, ldm=/var/run/nats/nats.pid]
          # Passes once every stream has caught up, which paces a rolling restart.
          startupProbe:
            httpGet: {path: /healthz, port: monitor}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 360
          readinessProbe:
            httpGet: {path: "/healthz?js-server-only=true", port: monitor}
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: "/healthz?js-enabled-only=true", port: monitor}
            periodSeconds: 30
            timeoutSeconds: 5
          resources: {{- toYaml .Values.nats.resources | nindent 12 }}
  volumeClaimTemplates:
    - apiVersion: v1
      kind: PersistentVolumeClaim
      metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.nats.storage.className }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: {storage: {{ .Values.nats.storage.size }}}
{{- end }}
