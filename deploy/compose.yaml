# The service with Mosquitto, Prometheus and Grafana. It will not start until .env, beside this
# file, holds the three passwords: see docs/install.md.
name: bms

x-service: &service
  restart: unless-stopped
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local

services:
  mosquitto:
    <<: *service
    image: docker.io/library/eclipse-mosquitto:2
    ports: ["1883:1883"]
    environment:
      SERVICE_PASSWORD: ${SERVICE_PASSWORD:?set it in deploy/.env}
      BRIDGE_PASSWORD: ${BRIDGE_PASSWORD:?set it in deploy/.env}
    command:
      - sh
      - -ec
      - |
        mkdir -p /etc/mosquitto
        install -m 600 /dev/null /etc/mosquitto/passwd
        mosquitto_passwd -b /etc/mosquitto/passwd bms "$$SERVICE_PASSWORD"
        mosquitto_passwd -b /etc/mosquitto/passwd bridge "$$BRIDGE_PASSWORD"
        chown mosquitto:mosquitto /etc/mosquitto/passwd
        exec mosquitto -c /mosquitto/config/mosquitto.conf
    volumes:
      - ./mosquitto/container.conf:/mosquitto/config/mosquitto.conf:ro
      - ./mosquitto/bms.conf:/mosquitto/config/conf.d/bms.conf:ro
      - mosquitto:/mosquitto/data

  bms:
    <<: *service
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command: [run, --config, /etc/bms-service/bms.toml]
    depends_on: [mosquitto]
    # The page has no login, so it is for this machine only.
    ports: ["127.0.0.1:9780:9780"]
    environment:
      BMS_MQTT__BROKER: mqtt://mosquitto:1883
      BMS_MQTT__PASSWORD: ${SERVICE_PASSWORD:?set it in deploy/.env}
    init: true
    read_only: true
    cap_drop: [ALL]
    stop_grace_period: 1m
    tmpfs: [/tmp]
    volumes:
      - ./bms.toml:/etc/bms-service/bms.toml:ro
      - state:/var/lib/bms-service
      - kernels:/var/cache/bms-service

  prometheus:
    <<: *service
    image: docker.io/prom/prometheus:v3.5.0
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=2y
      - --storage.tsdb.retention.size=4GB
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  grafana:
    <<: *service
    image: docker.io/grafana/grafana:12.1.0
    depends_on: [prometheus]
    ports: ["3000:3000"]
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?set it in deploy/.env}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/bms.json
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana

volumes:
  mosquitto:
  state:
  kernels:
  prometheus:
  grafana:
