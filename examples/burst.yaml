# The fleet of mixed.yaml, whose busiest origin takes the load from 80% to 96% for half a minute.
#
#   dlb compare examples/burst.yaml
version: 1
engine: emulated
cells:
  us-east: {servers: 3, max_num_seqs: 4, speed: 0.125}
  us-west: {servers: 2, max_num_seqs: 4, speed: 0.0875}
  eu-west: {servers: 1, max_num_seqs: 4, speed: 0.125}
rtt_ms:
  us-east: {us-west: 70, eu-west: 85}
  us-west: {eu-west: 145}
load:
  workload: mixed
  utilization: 0.8
  origins: {us-east: 1, us-west: 1, eu-west: 2}
  duration_s: 60
  scale: 0.25  # Few tokens, at a low speed, take the time of full requests and little of the CPU.
events:
  - {at_s: 15, for_s: 30, burst: {cell: eu-west, factor: 1.4}}
