# Three NATS nodes, Postgres, the API and two workers. Run make-secrets.sh first.
# Further settings for botplane go in .env.
name: botplane

x-nats: &nats
  image: nats:2.15.1-alpine
  command: [nats-server, --config, nats.conf]
  working_dir: /nats
  restart: unless-stopped
  healthcheck:
    test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8222/healthz"]
    interval: 5s
    start_period: 10m

x-nats-passwords: &nats-passwords
  BOTPLANE_PASSWORD: '"${NATS_PASSWORD:?run make-secrets.sh}"'
  BOT_PASSWORD: '"${BOTPLANE_INGEST_TOKEN}"'

x-botplane: &botplane
  build: { context: .., dockerfile: deploy/Dockerfile }
  restart: unless-stopped
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  env_file: .env
  environment:
    BOTPLANE_NATS_URL: "\
      tls://botplane:${NATS_PASSWORD}@nats-0.nats:4222,\
      tls://botplane:${NATS_PASSWORD}@nats-1.nats:4222,\
      tls://botplane:${NATS_PASSWORD}@nats-2.nats:4222"
    BOTPLANE_NATS_TLS_CA: /etc/nats/ca.crt
    BOTPLANE_STREAM_REPLICAS: "3"
    BOTPLANE_DATABASE_URL: postgresql://botplane:${POSTGRES_PASSWORD}@postgres:5432/botplane
  volumes: ["./tls/ca.crt:/etc/nats/ca.crt:ro"]
  depends_on:
    nats-0: { condition: service_healthy }
    nats-1: { condition: service_healthy }
    nats-2: { condition: service_healthy }
    postgres: { condition: service_started }

services:
  api:
    <<: *botplane
    command: [api]
    ports: ["127.0.0.1:8000:8000"]
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - import urllib.request as r; r.urlopen("http://127.0.0.1:8000/api/v1/ready")
      start_period: 1m

  worker:
    <<: *botplane
    command: [worker]
    deploy: { replicas: 2 }
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - import urllib.request as r; r.urlopen("http://127.0.0.1:8001/api/v1/ready")
      start_period: 1m

  nats-0:
    <<: *nats
    environment: { <<: *nats-passwords, SERVER_NAME: nats-0 }
    networks: { default: { aliases: [nats-0.nats] } }
    ports: ["127.0.0.1:4222:4222"]
    volumes: ["./nats/nats.conf:/nats/nats.conf:ro", "./tls:/nats/tls:ro", "nats-0:/nats/data"]

  nats-1:
    <<: *nats
    environment: { <<: *nats-passwords, SERVER_NAME: nats-1 }
    networks: { default: { aliases: [nats-1.nats] } }
    ports: ["127.0.0.1:4223:4222"]
    volumes: ["./nats/nats.conf:/nats/nats.conf:ro", "./tls:/nats/tls:ro", "nats-1:/nats/data"]

  nats-2:
    <<: *nats
    environment: { <<: *nats-passwords, SERVER_NAME: nats-2 }
    networks: { default: { aliases: [nats-2.nats] } }
    ports: ["127.0.0.1:4224:4222"]
    volumes: ["./nats/nats.conf:/nats/nats.conf:ro", "./tls:/nats/tls:ro", "nats-2:/nats/data"]

  postgres:
    image: postgres:18
    restart: unless-stopped
    shm_size: 256mb
    environment:
      POSTGRES_USER: botplane
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD}
    volumes: ["postgres:/var/lib/postgresql"]

volumes:
  nats-0:
  nats-1:
  nats-2:
  postgres:
