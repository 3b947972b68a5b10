# Three NATS servers, a gateway and two workers. This file has never been run; tests check only that its commands
# and settings parse.
#   docker compose -f deploy/cluster/compose.yaml up --build --scale worker=3
name: kalmand-cluster

x-nats: &nats
  image: nats:2.15-alpine
  command: [--config, /etc/nats/kalmand.conf]
  restart: unless-stopped
  networks: { default: { aliases: [nats] } }

x-routes: &routes
  ROUTE_0: nats://nats-0:6222
  ROUTE_1: nats://nats-1:6222
  ROUTE_2: nats://nats-2:6222

x-kalmand: &kalmand
  build: { context: ../.., dockerfile: deploy/Dockerfile, args: { EXTRAS: "[cluster]" } }
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # A snapshot passes through /tmp, so that is a volume of each container and not memory.
  volumes: ["./kalmand.toml:/etc/kalmand/cluster/kalmand.toml:ro", "kernels:/var/cache/kalmand", /tmp]
  stop_grace_period: 90s
  depends_on: [nats-0, nats-1, nats-2]

services:
  nats-0:
    <<: *nats
    environment: { <<: *routes, SERVER_NAME: nats-0 }
    volumes: ["./nats.conf:/etc/nats/kalmand.conf:ro", "nats-0:/data"]
  nats-1:
    <<: *nats
    environment: { <<: *routes, SERVER_NAME: nats-1 }
    volumes: ["./nats.conf:/etc/nats/kalmand.conf:ro", "nats-1:/data"]
  nats-2:
    <<: *nats
    environment: { <<: *routes, SERVER_NAME: nats-2 }
    volumes: ["./nats.conf:/etc/nats/kalmand.conf:ro", "nats-2:/data"]

  gateway:
    <<: *kalmand
    command: [gateway, --config=/etc/kalmand/cluster/kalmand.toml]
    ports: ["127.0.0.1:7701-7704:7701-7704"]

  worker:
    <<: *kalmand
    command: [worker, --config=/etc/kalmand/cluster/kalmand.toml, "--http=0.0.0.0:7704"]
    deploy: { replicas: 2 }

volumes:
  nats-0:
  nats-1:
  nats-2:
  kernels:
