# A made-up town on Kafka, with its monitoring: `docker compose up` in this folder.
# docs/deployment.md says how to sign in, and what to change for a real works.
name: clearwell

x-service: &service
  restart: unless-stopped
  security_opt: ["no-new-privileges:true"]
  cap_drop: [ALL]
  logging: {driver: local}  # which rotates its files

x-clearwell: &clearwell
  <<: *service
  build: {context: .., dockerfile: deploy/Dockerfile}
  init: true
  read_only: true
  tmpfs: [/tmp]

x-role: &role
  <<: *clearwell
  stop_grace_period: 30s
  volumes:
    - ../services/examples:/sites:ro
    - service-secrets:/secrets/service:ro
  depends_on:
    kafka: {condition: service_started}  # a role waits for its broker by itself
    secrets: {condition: service_completed_successfully}

services:
  secrets:
    <<: *clearwell
    restart: "no"
    entrypoint: [sh, /make-secrets.sh, /secrets]
    network_mode: none
    healthcheck: {disable: true}
    volumes:
      - ./make-secrets.sh:/make-secrets.sh:ro
      - service-secrets:/secrets/service
      - operator-secrets:/secrets/operator
      - plant-secrets:/secrets/plant
      - prometheus-secrets:/secrets/prometheus
      - grafana-secrets:/secrets/grafana

  kafka:
    <<: *service
    image: apache/kafka:4.1.2
    stop_grace_period: 30s
    environment:
      CLUSTER_ID: clearwell-compose-0000
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://kafka:9092,CONTROLLER://kafka:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
    volumes:
      - kafka:/var/lib/kafka/data

  twin:
    <<: *role
    command: >-
      serve /sites/hillside.yaml --kafka kafka:9092 --role twin --log-format json
      --host 0.0.0.0 --port 8080 --allow-host twin --tokens /secrets/service/tokens

  dispatch:
    <<: *role
    command: >-
      serve /sites/hillside.yaml --kafka kafka:9092 --role dispatch --log-format json
      --host 0.0.0.0 --port 8080 --allow-host dispatch --tokens /secrets/service/tokens

  api:
    <<: *role
    command: >-
      serve /sites/hillside.yaml --kafka kafka:9092 --role api --log-format json
      --host 0.0.0.0 --port 8080 --allow-host api --tokens /secrets/service/tokens
    ports: ["127.0.0.1:8080:8080"]

  plant:
    <<: *clearwell
    command: >-
      simulate /sites/hillside.yaml --speed 1
      --url http://api:8080 --token-file /secrets/plant/token
    healthcheck: {disable: true}
    volumes:
      - ../services/examples:/sites:ro
      - plant-secrets:/secrets/plant:ro
    depends_on:
      api: {condition: service_healthy}

  prometheus:
    <<: *service
    image: prom/prometheus:v3.5.0
    command: >-
      --config.file=/etc/prometheus/prometheus.yaml --web.listen-address=0.0.0.0:9090
      --storage.tsdb.path=/prometheus --storage.tsdb.retention.time=30d
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus-secrets:/secrets/prometheus:ro
      - prometheus:/prometheus
    depends_on:
      secrets: {condition: service_completed_successfully}

  grafana:
    <<: *service
    image: grafana/grafana:11.6.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /secrets/grafana/password
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/operations.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana-secrets:/secrets/grafana:ro
      - grafana:/var/lib/grafana
    depends_on:
      secrets: {condition: service_completed_successfully}

volumes:
  kafka:
  prometheus:
  grafana:
  service-secrets:
  operator-secrets:
  plant-secrets:
  prometheus-secrets:
  grafana-secrets:
