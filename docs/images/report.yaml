# The run that report.png shows: dlb demo docs/images/report.yaml
version: 1
engine: emulated
cells:
  us-east: {servers: 3, max_num_seqs: 8, speed: 0.04}
  us-west: {servers: 2, max_num_seqs: 8, speed: 0.035}
  eu-west: {servers: 2, max_num_seqs: 8, speed: 0.04}
rtt_ms:
  us-east: {us-west: 70, eu-west: 85}
  us-west: {eu-west: 145}
load: {workload: sand, scale: 0.2, utilization: 0.5, duration_s: 100}
events:
  - {at_s: 20, for_s: 25, burst: {cell: eu-west, factor: 3.3}}
  - {at_s: 62, for_s: 20, errors: {cell: us-west}}
