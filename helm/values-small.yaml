# One of each, with the demo backend, for a kind cluster or a laptop with four cores. It survives no loss of its node.
settings:
  demo: true
gateway:
  replicas: 1
  preStopSeconds: 0
  disruptionBudget: false
  resources:
    requests: {cpu: 100m, memory: 128Mi}
    limits: {memory: 512Mi}
producer:
  replicas: 1
  drainTimeoutSeconds: 60
  disruptionBudget: false
  resources:
    requests: {cpu: 100m, memory: 128Mi}
    limits: {memory: 512Mi}
nats:
  replicas: 1
  syncInterval: 1s
  disruptionBudget: false
  storage: {size: 2Gi}
  resources:
    requests: {cpu: 200m, memory: 256Mi}
    limits: {memory: 1Gi}
