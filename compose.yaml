# Two gateways behind nginx, a producer and one NATS server. See docs/deploying.md.
name: rejoin

x-environment: &environment
  REJOIN_NATS: nats://rejoin:${NATS_PASSWORD:?set it to letters and digits}@nats:4222
  REJOIN_SECRET: ${REJOIN_SECRET:?set it to 16 or more random characters}
  REJOIN_API_KEY: ${REJOIN_API_KEY:?set it to the key that clients will send}
  REJOIN_DEMO: "true"

x-rejoin: &rejoin
  build: .
  environment: *environment
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  depends_on:
    nats: {condition: service_healthy}

x-gateway: &gateway
  <<: *rejoin
  command: [gateway, "--listen=0.0.0.0:8788"]
  stop_grace_period: 45s

services:
  balancer:
    image: nginx:1.28-alpine
    ports: ["127.0.0.1:8788:8080"]
    configs:
      - {source: nginx, target: /etc/nginx/conf.d/default.conf}
    restart: unless-stopped
    # nginx looks the gateways up once, so it restarts when they are recreated.
    depends_on:
      gateway-a: {condition: service_started, restart: true}
      gateway-b: {condition: service_started, restart: true}

  gateway-a: *gateway
  gateway-b: *gateway

  producer:
    <<: *rejoin
    command: [producer, "--listen=0.0.0.0:8788", --drain-timeout=5m]
    stop_grace_period: 5m30s

  nats:
    image: nats:2.15.3-alpine
    command: [--config, /etc/nats/nats.conf]
    environment:
      # NATS parses the value as configuration; the quotes keep it a string.
      NATS_PASSWORD: '"${NATS_PASSWORD:?set it to letters and digits}"'
    configs:
      - {source: nats, target: /etc/nats/nats.conf}
    volumes: ["nats:/data"]
    restart: unless-stopped
    healthcheck:
      test: [CMD, wget, -qO-, "http://127.0.0.1:8222/healthz"]
      interval: 2s
      start_period: 5m

volumes:
  nats:

configs:
  nats:
    content: |
      listen: "0.0.0.0:4222"
      http: "127.0.0.1:8222"
      authorization { user: rejoin, password: $$NATS_PASSWORD }
      jetstream {
        store_dir: "/data"
        max_file_store: 12GB
        sync_interval: always
      }

  nginx:
    content: |
      upstream gateways {
        server gateway-a:8788 fail_timeout=2s;
        server gateway-b:8788 fail_timeout=2s;
        keepalive 32;
      }
      log_format without_query '$$time_iso8601 $$request_method $$status gateways=$$upstream_addr answered=$$upstream_status';
      server {
        listen 0.0.0.0:8080;
        # Read tokens travel in the query, which the default access log and every error about a request would record.
        access_log /dev/stdout without_query;
        error_log /dev/null;
        location / {
          proxy_pass http://gateways;
          proxy_http_version 1.1;
          proxy_set_header Connection "";
          proxy_set_header Host $$http_host;
          proxy_connect_timeout 2s;
          proxy_read_timeout 2h;
          proxy_buffering off;
          # Pushed events pass while their upload is open; the gateway bounds the size.
          proxy_request_buffering off;
          client_max_body_size 0;
          client_body_timeout 20m;
        }
      }
