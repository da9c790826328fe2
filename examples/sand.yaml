# Many short requests, on the fleet of mixed.yaml. Distance is a tenth of their latency or more.
#
#   dlb compare examples/sand.yaml --policies auto,discrete-rif,flow-gradient,random
#   dlb compare examples/sand.yaml --policies auto,mnlb --hold-p90 3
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
  workload: sand
  utilization: 0.8
  origins: {us-east: 1, us-west: 1, eu-west: 2}
  duration_s: 60
  scale: 0.25  # Few tokens, at a low speed, take the time of full requests and little of the CPU.
