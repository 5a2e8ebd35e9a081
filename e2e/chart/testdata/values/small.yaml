fullnameOverride: streams
settings: {demo: true}
gateway: {replicas: 1, preStopSeconds: 0, disruptionBudget: false}
producer: {replicas: 1, drainTimeoutSeconds: 1000000, disruptionBudget: false}
nats:
  replicas: 1
  syncInterval: 1s
  storage: {size: 1Gi}
  disruptionBudget: false
ingress: {enabled: true, host: streams.example.com}
networkPolicy: {enabled: true}
podSecurityContext: {runAsUser: null, runAsGroup: null, fsGroup: null}
