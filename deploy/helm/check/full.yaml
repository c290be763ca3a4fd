# Laid over minimal.yaml, and rendered as expected.yaml.
brokers: [kafka-0:9092, kafka-1:9092]
clusterName: east
image:
  pullSecrets: [{name: registry}]
settings:
  AGGREGATE: n=count,bytes=sum(size)
  PERIOD: 5s
  TRANSACTION_TIMEOUT: 2m
secrets:
  HTTP_TOKEN: {name: keysplit, key: token}
router:
  settings:
    GROUP: edge
    PINNED_KEYS: [a, 12345678, $(POD_NAME)]
    ORIGIN_HEADER: true
worker:
  enabled: true
  replicas: null # left to an autoscaler
  resources:
    limits: {memory: 1500M}
aggregator:
  enabled: true
  replicas: 3
  settings: {MAX_KEYS: 20000000, PERIOD: 1s}
  secrets:
    HTTP_TOKEN: {name: queries, key: token}
  resources:
    limits: {memory: 1.5Gi}
serviceMonitor:
  enabled: true
  labels: {release: prometheus}
podLabels: {team: data}
podAnnotations: {example.com/owner: data}
tolerations: [{key: dedicated, operator: Exists}]
extraEnv: [{name: TZ, value: UTC}]
extraVolumes: [{name: ca, configMap: {name: kafka-ca}}]
extraVolumeMounts: [{name: ca, mountPath: /etc/kafka}]
