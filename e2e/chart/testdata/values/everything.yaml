image: {repository: registry.example.com/rejoin, tag: "7"}
imagePullSecrets: [{name: registry}]
settings:
  max-runs: 2000000
  backend:
    model:
      url: https://model.example.com/v1
      headers: {Authorization: "Bearer ${MODEL_KEY}"}
env: [{name: REJOIN_LOG_LEVEL, value: debug}]
envFrom: [{secretRef: {name: provider}}]
volumes: [{name: roots, configMap: {name: roots}}]
volumeMounts: [{name: roots, mountPath: /etc/roots}]
gateway:
  autoscaling:
    enabled: true
    extraMetrics:
      - type: Pods
        pods:
          metric: {name: rejoin_readers}
          target: {type: AverageValue, averageValue: "10000"}
  podLabels: {team: ai, app.kubernetes.io/component: not-the-selector}
  podAnnotations: {example.com/note: "true"}
  nodeSelector: {pool: web}
  tolerations: [{key: web, operator: Exists}]
  priorityClassName: high
serviceAccount: {create: true, annotations: {example.com/role: rejoin}}
httpRoute: {enabled: true, parentRefs: [{name: public, namespace: gateways}], hostnames: [rejoin.example.com]}
producer:
  env: [{name: MODEL_KEY, valueFrom: {secretKeyRef: {name: model, key: key}}}]
  autoscaling: {enabled: true}
  affinity:
    nodeAffinity:
      requiredDuringSchedulingIgnoredDuringExecution:
        nodeSelectorTerms: [{matchExpressions: [{key: spot, operator: DoesNotExist}]}]
  topologySpreadConstraints: [{topologyKey: rack, maxSkew: 2, whenUnsatisfiable: ScheduleAnyway}]
nats:
  replicas: 5
  storage: {size: 4000Gi, className: fast}
  extraConfig: |
    max_connections: 1000
service: {type: LoadBalancer, port: 8080, annotations: {example.com/internal: "true"}}
ingress:
  enabled: true
  className: nginx
  preset: nginx
  host: rejoin.example.com
  tlsSecret: certificate
  annotations: {nginx.ingress.kubernetes.io/proxy-read-timeout: "60"}
networkPolicy:
  enabled: true
  gatewayFrom: [{namespaceSelector: {matchLabels: {name: ingress}}}]
  metricsFrom: [{namespaceSelector: {matchLabels: {name: monitoring}}}]
  natsFrom: [{podSelector: {matchLabels: {app: worker}}}]
monitoring:
  serviceMonitor: {enabled: true, labels: {release: prometheus}}
  rules: {enabled: true, labels: {release: prometheus}}
  dashboard: {enabled: true}
