# Every key of version 1. Users have files like this one, so it is never edited.
version: 1
cells:
  us-east:
    roots: [127.0.0.1:8000, "[::1]:8001"]
    leaves: [dns://leaves.example:8100]
    servers: [http://127.0.0.1:8200, "k8s://llm/vllm:8000"]
    gateway: https://us.example
    drain: true
  eu-west:
    roots: [127.0.0.1:9000]
    leaves: [dns+https://leaves.example:9100]
    servers: [https://server.example/base]
    routes_to: [eu-west]
    capacity_rps: 40
policy: discrete-latency
affinity: false
endpoints:
  my-model: {policy: flow-gradient, affinity: true}
session_headers: [x-thread]
limits: {body_bytes: 1000, buffered_bytes: 2000, requests_in_flight: 3, receive_timeout_s: 4, drain_timeout_s: 5}
tuning:
  probe_interval_s: 0.05
  flow_step: 0.1
  count_unseen: false
  choices: 2
  always_sticky: true
  silence_s: 3
  give_up_s: 6
