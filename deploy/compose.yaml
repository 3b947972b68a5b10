# KALMAND_CONSOLE_TOKEN and GRAFANA_PASSWORD come from the environment, or from a .env file beside this one.
# Every port is published on the host's loopback only.
name: kalmand

x-kalmand: &kalmand
  build: { context: .., dockerfile: deploy/Dockerfile }
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  daemon:
    <<: *kalmand
    # --insecure, because these sockets have no keys. Give them keys before publishing them more widely.
    command:
      - serve
      - --measurements=tcp://0.0.0.0:7701
      - --results=tcp://0.0.0.0:7702
      - --control=tcp://0.0.0.0:7703
      - --http=0.0.0.0:7704
      - --insecure
      - --state-dir=/var/lib/kalmand
      - --log-format=json
    ports: ["127.0.0.1:7701-7704:7701-7704"]
    volumes: ["state:/var/lib/kalmand", "kernels:/var/cache/kalmand"]
    stop_grace_period: 90s

  console:
    <<: *kalmand
    command: [console, "--results=tcp://daemon:7702", "--control=tcp://daemon:7703", "--http=0.0.0.0:7705"]
    environment:
      KALMAND_CONSOLE_TOKEN: ${KALMAND_CONSOLE_TOKEN:?set it to 16 or more random characters}
    ports: ["127.0.0.1:7705:7705"]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:7705/healthz', timeout=4)"]

  simulator:
    <<: *kalmand
    profiles: [demo]
    command: [simulate, "--to=tcp://daemon:7701"]
    depends_on: { daemon: { condition: service_healthy } }
    healthcheck: { disable: true }

  prometheus:
    image: prom/prometheus:v2.53.0
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./prometheus:/etc/prometheus:ro", "metrics:/prometheus"]

  grafana:
    image: grafana/grafana:11.1.0
    restart: unless-stopped
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?set a password for Grafana's admin}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/provisioning/dashboards/kalmand.json
    ports: ["127.0.0.1:3000:3000"]
    volumes: ["./grafana:/etc/grafana/provisioning:ro", "grafana:/var/lib/grafana"]

volumes:
  state:
  kernels:
  metrics:
  grafana:
