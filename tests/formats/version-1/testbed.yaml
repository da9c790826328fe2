# The keys of version 1. Users have files like this one, so it is never edited.
version: 1
model: my-model
engine: emulated
policy: flow-rif
affinity: false
cells:
  us-east: {engine: vllm, servers: 2, gpus: [0, 1], max_num_seqs: 64, args: [--max-model-len, 8192], roots: 2, leaves: 2}
  eu-west: {servers: 4, speed: 0.5, routes_to: [eu-west]}
  lab: {urls: [http://127.0.0.1:8200]}
rtt_ms: {us-east: {eu-west: 85, lab: 20}, eu-west: {lab: 95}}
load: {workload: chat, utilization: 0.8, origins: {us-east: 3, eu-west: 1}, duration_s: 120, scale: 0.5, seed: 7}
events:
  - {at_s: 15, for_s: 30, burst: {cell: eu-west, factor: 2}}
  - {at_s: 15, spikes: {every_s: 10, requests: 50}}
  - {at_s: 40, for_s: 20, outage: {cell: us-east, servers: 1}}
  - {at_s: 70, for_s: 20, slow: {cell: eu-west, factor: 3}}
  - {at_s: 90, for_s: 10, errors: {cell: eu-west, fraction: 0.5}}
  - {at_s: 100, for_s: 15, cut: {cells: [us-east, eu-west]}}
