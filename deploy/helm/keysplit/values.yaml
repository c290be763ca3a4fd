# Required: the source topic, and host:port of one or more brokers.
topic: ""
brokers: []

# Required. No image is published: build the Dockerfile and push it to a
# registry that your cluster can pull from.
image:
  repository: ""
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

# Settings for every service, named without KEYSPLIT_. See `keysplit router --help`.
#   AGGREGATE: n=count,bytes=sum(size)
#   LOG_FORMAT: json
settings: {}

# Secret settings, each from a key of a Secret that you create. It is mounted
# as a file, and passed as KEYSPLIT_NAME_FILE.
#   SASL_PASSWORD: {name: kafka-user, key: password}
secrets: {}

# Goes into each transactional id. Set it if two Kubernetes clusters run this
# release, in namespaces of the same name, against one Kafka cluster.
clusterName: ""

# A service's settings and secrets add to, and override, those above.
router:
  enabled: true
  replicas: 2
  settings: {}
  secrets: {}
  # GOMEMLIMIT is set to 90% of the memory limit. There is no CPU limit, since
  # throttling stretches transactions, and consumers wait for those.
  resources:
    requests: {cpu: 250m, memory: 512Mi}
    limits: {memory: 512Mi}

# Enable it if you have no consumers of your own. To have it read the source topic
# itself, set settings.SPLIT_TOPIC to that topic and router.enabled to false.
worker:
  enabled: false
  replicas: 2
  settings: {}
  secrets: {}
  resources:
    requests: {cpu: 250m, memory: 512Mi}
    limits: {memory: 512Mi}

# Enable it if something writes partial results to T-results.
aggregator:
  enabled: false
  replicas: 2
  settings: {}
  secrets: {}
  resources:
    requests: {cpu: 250m, memory: 1Gi}
    limits: {memory: 1Gi}

# A service commits and leaves its group before it exits, in about 13 s at worst.
terminationGracePeriodSeconds: 30

# One for each service. Kubernetes then drains its pods one at a time.
podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

# Needs the Prometheus Operator.
serviceMonitor:
  enabled: false
  interval: 15s
  labels: {}

# For every pod.
serviceAccountName: ""
podLabels: {}
podAnnotations: {}
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""
extraEnv: []
extraVolumes: []
extraVolumeMounts: []
# On OpenShift, set runAsUser, runAsGroup and fsGroup to null.
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  seccompProfile: {type: RuntimeDefault}
