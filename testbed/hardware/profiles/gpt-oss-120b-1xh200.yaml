version: 1
about: gpt-oss-120b in FP4 on 1 x H200
source: Fitted to vLLM's latencies as published in NVIDIA's aiconfigurator (Apache-2.0)
error:
  mean: 0.0931
  worst: 0.1681
  measurements: 8
step:
  base_ms: 7.054
  decode_token_us: 240.2
  prompt_token_us: 61.02
  context_token_ns: 3.84
  attention_pair_ns: 0.2982
kv_cache_tokens: 1776000
block_size: 16
max_num_seqs: 1024
max_num_batched_tokens: 8192
max_model_len: 131072
