# Questions on shared documents, before six emulated servers: Qwen3-32B, each on two H100s.
version: 1
cells:
  us-east: {servers: 4, hardware: qwen3-32b-2xh100}
  eu-west: {servers: 2, hardware: qwen3-32b-2xh100}
rtt_ms:
  us-east: {eu-west: 80}
load: {workload: documents, rate_rps: 12, duration_s: 120}
