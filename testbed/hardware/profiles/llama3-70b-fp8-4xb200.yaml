version: 1
about: Llama-3.1-70B in FP8 on 4 x B200
source: Fitted to vLLM's latencies as published in NVIDIA's aiconfigurator (Apache-2.0)
error:
  mean: 0.0522
  worst: 0.1418
  measurements: 15
step:
  base_ms: 7.682
  decode_token_us: 39.6
  prompt_token_us: 29.16
  context_token_ns: 5.12
  attention_pair_ns: 0.2913
kv_cache_tokens: 1830000
block_size: 16
max_num_seqs: 1024
max_num_batched_tokens: 8192
max_model_len: 131072
