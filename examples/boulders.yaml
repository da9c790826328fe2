# A few long requests. Distance hardly matters, and one bad choice of cell costs seconds.
#
#   dlb compare examples/boulders.yaml --warmup 60
version: 1
engine: emulated
cells:
  us-east: {servers: 3, max_num_seqs: 4, speed: 0.1}
  us-west: {servers: 2, max_num_seqs: 4, speed: 0.07}
  eu-west: {servers: 1, max_num_seqs: 4, speed: 0.1}
rtt_ms:
  us-east: {us-west: 70, eu-west: 85}
  us-west: {eu-west: 145}
load:
  workload: boulder
  utilization: 0.8
  origins: {us-east: 1, us-west: 1, eu-west: 2}
  duration_s: 180
  scale: 0.1  # Few tokens, at a low speed, take the time of full requests and little of the CPU.
