# One fault after another. Streams that have begun on a server fail when it is killed; no others should.
#
#   dlb demo examples/outage.yaml
#   dlb compare examples/outage.yaml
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
  utilization: 0.5
  origins: {us-east: 1, us-west: 1, eu-west: 2}
  duration_s: 150
  scale: 0.25  # Few tokens, at a low speed, take the time of full requests and little of the CPU.
events:
  - {at_s: 15, for_s: 20, outage: {cell: us-east, servers: 2}}
  - {at_s: 50, for_s: 20, slow: {cell: us-west, factor: 3}}
  - {at_s: 85, for_s: 15, errors: {cell: eu-west}}
  - {at_s: 115, for_s: 20, cut: {cells: [us-east, eu-west]}}
