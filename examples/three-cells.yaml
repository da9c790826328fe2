# Three unequal emulated cells, with most demand at the smallest. It needs no model and no GPU.
#
#   dlb demo examples/three-cells.yaml
#   dlb demo examples/three-cells.yaml --policy local
version: 1
engine: emulated
cells:
  us-east: {servers: 3, max_num_seqs: 4}
  us-west: {servers: 2, max_num_seqs: 4, speed: 0.7}
  eu-west: {servers: 1, max_num_seqs: 4}
rtt_ms:
  us-east: {us-west: 70, eu-west: 85}
  us-west: {eu-west: 145}
load:
  workload: mixed
  utilization: 0.7
  origins: {us-east: 1, us-west: 1, eu-west: 2}
  duration_s: 60
