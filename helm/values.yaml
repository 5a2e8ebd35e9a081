# Replaces the prefix of every object's name (by default RELEASE-rejoin).
fullnameOverride: ""

# No image is published: build the Dockerfile and push it to a registry of yours.
image:
  repository: rejoin
  tag: ""  # default: the chart's appVersion
  pullPolicy: IfNotPresent
imagePullSecrets: []

# rejoin's configuration file, shared by gateways and producers; the keys are
# flag names (docs/settings.md). It goes into a ConfigMap, so keep secrets out
# of it: write ${NAME} in a backend's headers and supply NAME by producer.env or producer.envFrom.
settings:
  log-format: json
  # backend:
  #   openai:
  #     url: https://api.openai.com/v1
  #     headers: {Authorization: "Bearer ${OPENAI_API_KEY}"}

# Added to every rejoin container.
env: []
envFrom: []
volumes: []
volumeMounts: []

# A Secret of yours with the keys `secret` and `api-key`, and for the bundled
# NATS `nats-password` and `nats-route-password` (letters and digits only).
# When empty, the chart makes one and keeps it across upgrades and uninstalls.
# Set it if you deploy rendered manifests (helm template, Argo CD): there the
# chart cannot read the old Secret and would make new values every time.
existingSecret: ""

# For gateways and producers, such as for a cloud's workload identity. No token is mounted.
serviceAccount:
  create: false
  name: ""  # default: the release's name if it is created, and otherwise the namespace's default
  annotations: {}

gateway:
  replicas: 2
  # A stopping pod serves on for this long, while balancers drop it...
  preStopSeconds: 10
  # ...and then closes its readers over this long.
  drainSpreadSeconds: 10
  resources:
    requests: {cpu: 500m, memory: 256Mi}
    limits: {memory: 2Gi}
  autoscaling:
    enabled: false
    minReplicas: 2
    maxReplicas: 10
    targetCPUUtilization: 70
    extraMetrics: []
  disruptionBudget: true
  podAnnotations: {}
  podLabels: {}
  nodeSelector: {}
  tolerations: []
  affinity: {}
  # Default: prefer different nodes and zones.
  topologySpreadConstraints: []
  priorityClassName: ""

producer:
  replicas: 2
  # How long a stopping pod may take to finish the runs it cannot hand over.
  drainTimeoutSeconds: 3600
  # Added to producers alone, which are all that need a provider's key.
  env: []
  envFrom: []
  resources:
    requests: {cpu: 500m, memory: 256Mi}
    # Half of this is the budget for runs. Past that, they wait their turn.
    limits: {memory: 2Gi}
  autoscaling:
    enabled: false
    minReplicas: 2
    maxReplicas: 10
    targetCPUUtilization: 70
    extraMetrics: []
  disruptionBudget: true
  podAnnotations: {}
  podLabels: {}
  nodeSelector: {}
  tolerations: []
  affinity: {}
  topologySpreadConstraints: []
  priorityClassName: ""

nats:
  # false uses externalNats instead.
  enabled: true
  # 1, 3 or 5. Streams are kept on up to three of them. Once installed, it can only go from 3 to 5.
  replicas: 3
  image:
    repository: nats
    tag: 2.15.3-alpine
    pullPolicy: IfNotPresent
  storage:
    # In Gi. NATS may use 90% of it, and rejoin's max-store is 75% of it.
    size: 20Gi
    className: ""
  # `always` loses nothing acknowledged in a power cut; a duration such as 1s is faster.
  syncInterval: always
  # The user `system`, for `nats server` commands. It is there unless existingSecret
  # is set. Then give that Secret the key `nats-system-password`, and set this to true.
  systemUser: null
  # Appended to the server's configuration file.
  extraConfig: ""
  resources:
    requests: {cpu: "1", memory: 1Gi}
    # GOMEMLIMIT is 80% of this.
    limits: {memory: 4Gi}
  disruptionBudget: true
  podAnnotations: {}
  podLabels: {}
  nodeSelector: {}
  tolerations: []
  affinity: {}
  # Default: require a node for each server, and prefer different zones.
  topologySpreadConstraints: []
  priorityClassName: ""

# Needs nats.enabled: false.
externalNats:
  # Comma-separated URLs with no password in them, or else...
  url: ""
  # ...a Secret whose key `url` holds them.
  urlSecret: ""
  # A Secret whose key `nats.creds` is a NATS credentials file.
  credsSecret: ""
  # A Secret with `ca.crt`, and with `tls.crt` and `tls.key` if clientCert is set.
  tlsSecret: ""
  clientCert: false
  # Copies of each stream.
  streamReplicas: 3

service:
  type: ClusterIP
  port: 80
  annotations: {}

ingress:
  enabled: false
  className: ""
  # `nginx` (ingress-nginx) or `alb` adds the annotations that long streams
  # need there. Yours below win. For other controllers see docs/deploying.md.
  preset: ""
  annotations: {}
  host: ""
  tlsSecret: ""

# A Gateway API route, with no time limit on a request. It needs that API's CRDs.
httpRoute:
  enabled: false
  # The Gateways to attach to, such as [{name: public, namespace: gateways}].
  parentRefs: []
  hostnames: []
  annotations: {}

networkPolicy:
  # Limits incoming traffic only; producers must reach your backends.
  enabled: false
  # NetworkPolicy peers that may reach the gateways. Empty: anyone.
  gatewayFrom: []
  # Peers that may read metrics. Empty: pods of this namespace.
  metricsFrom: []
  # Peers that may reach NATS besides this release, such as your Go workers.
  natsFrom: []

monitoring:
  # These two need the Prometheus Operator's CRDs.
  serviceMonitor:
    enabled: false
    interval: 30s
    labels: {}
  rules:
    enabled: false
    labels: {}
  # A ConfigMap for Grafana's dashboard sidecar.
  dashboard:
    enabled: false
    labels:
      grafana_dashboard: "1"

# For every pod of the chart. Set runAsUser, runAsGroup and fsGroup to null
# where the platform assigns them.
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: {type: RuntimeDefault}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
