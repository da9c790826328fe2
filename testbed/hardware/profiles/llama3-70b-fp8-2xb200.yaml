version: 1
about: Llama-3.1-70B in FP8 on 2 x B200
source: Fitted to vLLM's latencies as published in NVIDIA's aiconfigurator (Apache-2.0)
error:
  mean: 0.0105
  worst: 0.0288
  measurements: 15
step:
  base_ms: 10.07
  decode_token_us: 29.62
  prompt_token_us: 47.48
  context_token_ns: 10.24
  attention_pair_ns: 0.5825
kv_cache_tokens: 804000
block_size: 16
max_num_seqs: 1024
max_num_batched_tokens: 8192
max_model_len: 131072
