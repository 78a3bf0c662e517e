# Kneecast and all that it needs, on one machine. See docs/operating.md.
#
#   docker compose up                       waits for your fleet on localhost:9092
#   docker compose --profile simulate up    feeds it a simulated one
#   docker compose --profile mqtt up        also reads the MQTT sources in deploy/settings/kneecast.toml
#
# Every port is published on loopback only. Put your own passwords in .env before you publish one further.
name: kneecast

x-variables: &variables
  KNEECAST_CONFIG: /etc/kneecast/kneecast.toml
  KNEECAST_KAFKA: kafka:19092
  KNEECAST_REDIS: redis://redis:6379/0
  # To use a PostgreSQL of your own, set these STORE_ variables in .env. Grafana reads them too.
  KNEECAST_STORE: "postgresql://${STORE_USER:-kneecast}:${POSTGRES_PASSWORD:-change-this-password}\
    @${STORE_ADDRESS:-postgres:5432}/${STORE_DATABASE:-kneecast}?sslmode=${STORE_SSLMODE:-disable}"
  KNEECAST_MONITORING__HOST: 0.0.0.0
  KNEECAST_MONITORING__PORT: "9400"

x-kneecast: &kneecast
  build: {context: ., dockerfile: deploy/Dockerfile}
  restart: unless-stopped
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 30s
  environment: *variables
  volumes: ["./deploy/settings:/etc/kneecast:ro"]
  depends_on:
    kafka: {condition: service_healthy}
    redis: {condition: service_healthy}
    postgres: {condition: service_healthy}
  healthcheck: &health
    test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:9400/readyz')"]
    interval: 10s
    timeout: 10s
    retries: 6
    start_period: 60s

services:
  kafka:
    image: apache/kafka:4.1.1
    restart: unless-stopped
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_LISTENERS: CONTAINERS://:19092,HOST://:9092,CONTROLLER://localhost:9093
      KAFKA_ADVERTISED_LISTENERS: CONTAINERS://kafka:19092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: CONTAINERS:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: CONTAINERS
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
    healthcheck:
      <<: *health
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:19092", --list]
      interval: 20s
      timeout: 20s

  redis:
    image: redis:7.4.7-alpine
    restart: unless-stopped
    command: [redis-server, --appendonly, "yes", --maxmemory-policy, noeviction]
    volumes: ["redis:/data"]
    healthcheck:
      <<: *health
      test: [CMD, redis-cli, ping]

  postgres:
    image: postgres:17.6-alpine
    restart: unless-stopped
    shm_size: 256mb
    ports: ["127.0.0.1:${POSTGRES_PORT:-5433}:5432"]
    volumes:
      - postgres:/var/lib/postgresql/data
      - ./deploy/postgres/grafana-role.sql:/docker-entrypoint-initdb.d/grafana-role.sql:ro
    environment:
      POSTGRES_USER: kneecast
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-change-this-password}
      GRAFANA_DATABASE_PASSWORD: ${GRAFANA_DATABASE_PASSWORD:-change-this-too}
    healthcheck:
      <<: *health
      # Over TCP, because the server that runs the first-start scripts listens only on a socket.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, kneecast]

  ingestor:
    <<: *kneecast
    command: [run, ingestor]

  trainer:
    <<: *kneecast
    command: [run, trainer]

  forecaster:
    <<: *kneecast
    command: [run, forecaster]

  mqtt:
    <<: *kneecast
    profiles: [mqtt]
    command: [run, mqtt]

  web:
    <<: *kneecast
    command: [serve]
    ports: ["127.0.0.1:8000:8000"]
    environment:
      <<: *variables
      KNEECAST_WEB__HOST: 0.0.0.0
      KNEECAST_WEB__PORT: "8000"
      KNEECAST_WEB__TOKEN: ${WEB_TOKEN:-change-this-token}
    depends_on:
      postgres: {condition: service_healthy}
    healthcheck:
      <<: *health
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/readyz')"]

  simulator:
    <<: *kneecast
    profiles: [simulate]
    # A small bus fleet, whose last five days stream in ten minutes.
    command: [simulate, --fleet, buses, --packs, "8", --earlier-packs, "24", --sample-interval-s, "900",
              --whole-pack-tests, --id-prefix, bus, --live-days, "5", --speed, "720", --follow]
    depends_on:
      kafka: {condition: service_healthy}
    healthcheck: {disable: true}

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=90d
      - --web.listen-address=0.0.0.0:9090
      - --web.external-url=http://127.0.0.1:9090
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./deploy/prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    healthcheck:
      <<: *health
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:9090/-/ready"]

  alertmanager:
    image: prom/alertmanager:v0.28.1
    restart: unless-stopped
    command:
      - --config.file=/etc/alertmanager/alertmanager.yml
      - --storage.path=/alertmanager
      - --cluster.listen-address=
      - --web.listen-address=0.0.0.0:9093
      - --web.external-url=http://127.0.0.1:9093
    ports: ["127.0.0.1:9093:9093"]
    volumes: ["./deploy/alertmanager:/etc/alertmanager:ro", "alertmanager:/alertmanager"]
    healthcheck:
      <<: *health
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:9093/-/ready"]

  grafana:
    image: grafana/grafana:12.3.1
    restart: unless-stopped
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./deploy/grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./deploy/grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:-admin}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/fleet.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      STORE_ADDRESS: ${STORE_ADDRESS:-postgres:5432}
      STORE_DATABASE: ${STORE_DATABASE:-kneecast}
      STORE_SSLMODE: ${STORE_SSLMODE:-disable}
      GRAFANA_DATABASE_PASSWORD: ${GRAFANA_DATABASE_PASSWORD:-change-this-too}
    depends_on:
      postgres: {condition: service_healthy}
      prometheus: {condition: service_healthy}
    healthcheck:
      <<: *health
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:3000/api/health"]

volumes:
  kafka:
  redis:
  postgres:
  prometheus:
  alertmanager:
  grafana:
