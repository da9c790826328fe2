# Conversations, on servers where reading a prompt is much of the work: what is affinity worth?
#
#   dlb compare examples/chat.yaml --policies auto,auto:no-affinity
version: 1
engine: emulated
cells:
  us-east: {servers: 3, max_num_seqs: 4, args: [--decode-rate, 20, --prefill-rate, 500]}
  eu-west: {servers: 2, max_num_seqs: 4, args: [--decode-rate, 20, --prefill-rate, 500]}
rtt_ms:
  us-east: {eu-west: 85}
load: {workload: chat, utilization: 0.8, duration_s: 60, scale: 0.25}
