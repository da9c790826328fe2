# One cell on one machine: a root, a leaf and, with a profile, a server. docs/guides/compose.md is the guide.
# CELL and the secrets come from .env, and each service is given only those that it needs.
name: dlb

x-service: &service
  # No proxy or NAT stands in a stream's way, the machine's firewall applies, and loopback is the machine's.
  network_mode: host
  restart: unless-stopped
  stop_grace_period: 330s # Outlasts the fleet file's limits.drain_delay_s and limits.drain_timeout_s.
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging: {driver: local} # It rotates its files, which the default does not.

x-dlb: &dlb
  <<: *service
  build: {context: ../.., dockerfile: k8s/Dockerfile, target: router}
  user: "10001:10001"
  read_only: true
  tmpfs: [/tmp]
  ulimits: {nofile: 262144} # Each stream takes two descriptors, and each idle connection one.

x-router: &router
  <<: *dlb
  volumes: # The whole folder. A file that is mounted alone would not change when an editor replaces it.
    - {type: bind, source: /etc/dlb, target: /etc/dlb, read_only: true}

x-healthcheck: &healthcheck
  interval: 10s
  timeout: 5s
  start_period: 60s

services:
  root:
    <<: *router
    command:
      - root
      - --config=/etc/dlb/fleet.yaml
      - --cell=${CELL:?link /etc/dlb/dlb.env to .env, as docs/guides/compose.md says}
      - --listen=0.0.0.0:8000
      - --admin-listen=127.0.0.1:9000
      - --tls-cert=/etc/dlb/tls.crt
      - --tls-key=/etc/dlb/tls.key
      - --tls-ca=/etc/dlb/ca.crt
    environment: [DLB_API_KEYS, DLB_FLEET_SECRET, DLB_ADMIN_KEY]
    healthcheck:
      <<: *healthcheck
      test: [CMD, python3, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:9000/health')"]

  leaf:
    <<: *router
    command:
      - leaf
      - --config=/etc/dlb/fleet.yaml
      - --cell=${CELL}
      - --listen=0.0.0.0:8100
      - --admin-listen=127.0.0.1:9100
      - --tls-cert=/etc/dlb/tls.crt
      - --tls-key=/etc/dlb/tls.key
      - --tls-ca=/etc/dlb/ca.crt
      - --tls-client-ca=/etc/dlb/ca.crt
    environment: [DLB_FLEET_SECRET, DLB_SERVER_API_KEY, DLB_ADMIN_KEY]
    healthcheck:
      <<: *healthcheck
      test: [CMD, python3, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:9100/health')"]

  emulated:
    <<: *dlb
    profiles: [emulated]
    command: [server, --engine=emulated, "--listen=127.0.0.1:8200", --shutdown-timeout=300]
    environment: [DLB_SERVER_API_KEY]

  vllm:
    <<: *service
    profiles: [gpu]
    image: vllm/vllm-openai:v0.35.0
    entrypoint: [vllm, serve]
    command:
      - ${MODEL:-Qwen/Qwen3-4B-Instruct-2507}
      - --host=127.0.0.1
      - --port=8200
      - --tensor-parallel-size=${GPUS:-1}
      - --max-model-len=auto
      - --middleware=dlb_agent.Agent
      - --enable-prompt-tokens-details
      - --shutdown-timeout=300
    environment:
      - DLB_SERVER_API_KEY
      - HF_TOKEN
      - HF_HOME=/models
      - HF_HUB_DISABLE_TELEMETRY=1
      - PYTHONPATH=/agent
      - VLLM_NO_USAGE_STATS=1
    shm_size: 8gb
    volumes:
      - ../../servers/agent.py:/agent/dlb_agent.py:ro
      - models:/models
    deploy:
      resources:
        reservations:
          devices: [{driver: nvidia, count: "${GPUS:-1}", capabilities: [gpu]}]

volumes:
  models:
