# A whole pipeline to try things on; see docs/deploy.md. Nothing here is secured,
# so ports are published on loopback only.
#
#   docker compose up                          Kafka, skewed load, the services and their tests
#   docker compose up --exit-code-from tests   the same, then stop with the tests' status
#   docker compose --profile monitoring up     also Prometheus and Grafana
#
# Only the tests may end: with --exit-code-from, any container that exits stops them all.

x-keysplit: &keysplit
  # Built for each service: Compose then never looks for an image of ours in a
  # registry, and all builds but one come from the cache.
  build: &build
    context: .
    args:
      GO_IMAGE: ${GO_IMAGE:-golang:1.26}
      VERSION: ${VERSION:-dev}
  environment: &settings
    KEYSPLIT_BROKERS: kafka:29092
    KEYSPLIT_TOPIC: clicks
    KEYSPLIT_AGGREGATE: n=count,amount=sum(amount)
    KEYSPLIT_PERIOD: 1s
  depends_on:
    kafka:
      condition: service_healthy
  restart: on-failure
  stop_grace_period: 30s
  read_only: true
  cap_drop: [ALL]

services:
  kafka:
    image: ${KAFKA_IMAGE:-apache/kafka:4.4.0}
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: INSIDE://:29092,HOST://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:29092,HOST://localhost:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      # One broker can hold only one copy.
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      # Quick starts and rebalances.
      KAFKA_OFFSETS_TOPIC_NUM_PARTITIONS: 3
      KAFKA_TRANSACTION_STATE_LOG_NUM_PARTITIONS: 3
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
      KAFKA_GROUP_MIN_SESSION_TIMEOUT_MS: 1000
      # A stack that is left running must not fill the disk.
      KAFKA_LOG_RETENTION_HOURS: 24
      KAFKA_LOG_ROLL_HOURS: 1
    # keysplit never creates the source topic, so Kafka is healthy once this has.
    healthcheck:
      test:
        - CMD
        - bash
        - -c
        - >-
          </dev/tcp/127.0.0.1/29092 && { [ -e /tmp/has-topic ] || {
          /opt/kafka/bin/kafka-topics.sh --bootstrap-server kafka:29092
          --create --if-not-exists --topic clicks --partitions 16 && >/tmp/has-topic; }; }
      interval: 2s
      timeout: 90s
      retries: 90

  load:
    <<: *keysplit
    command: [load, clicks, "--rate=${RATE:-1000}"]
    healthcheck:
      disable: true

  router-1:
    <<: *keysplit
    command: [router]
    ports: ["127.0.0.1:9741:9740"]
    environment:
      <<: *settings
      KEYSPLIT_TRANSACTIONAL_ID: clicks-router-1

  router-2:
    <<: *keysplit
    command: [router]
    environment:
      <<: *settings
      KEYSPLIT_TRANSACTIONAL_ID: clicks-router-2

  worker:
    <<: *keysplit
    command: [worker]
    deploy:
      replicas: 2

  aggregator:
    <<: *keysplit
    command: [aggregator]
    ports: ["127.0.0.1:9743:9740"]

  prometheus:
    profiles: [monitoring]
    image: ${PROMETHEUS_IMAGE:-prom/prometheus:v3.5.0}
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./deploy/monitoring/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./deploy/monitoring/alerts.yml:/etc/prometheus/alerts.yml:ro

  grafana:
    profiles: [monitoring]
    image: ${GRAFANA_IMAGE:-grafana/grafana:12.1.0}
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/keysplit.json
    volumes:
      - ./deploy/monitoring/grafana/datasources.yml:/etc/grafana/provisioning/datasources/keysplit.yml:ro
      - ./deploy/monitoring/grafana/dashboards.yml:/etc/grafana/provisioning/dashboards/keysplit.yml:ro
      - ./deploy/monitoring/dashboard.json:/etc/grafana/dashboards/keysplit.json:ro

  tests:
    build:
      <<: *build
      target: build
    # Given no package, go test prints as it goes.
    command: [go, test, -C, integration/compose, -v, -vet=off, -keysplit=/keysplit]
    environment:
      <<: *settings
      KEYSPLIT_TEST_BROKERS: kafka:29092
    volumes:
      - .:/src:ro
    depends_on: [load, router-1, router-2, worker, aggregator]
