# Real vLLM on a machine with four GPUs: one server on each.
#
#   make demo-gpu ARGS=examples/gpus.yaml
version: 1
engine: vllm
model: Qwen/Qwen2.5-7B-Instruct
cells:
  us-east: {gpus: [0, 1, 2], max_num_seqs: 32, args: [--max-model-len, 8192]}
  eu-west: {gpus: [3], max_num_seqs: 32, args: [--max-model-len, 8192]}
rtt_ms:
  us-east: {eu-west: 85}
load: {workload: chat, utilization: 0.8, duration_s: 120}
