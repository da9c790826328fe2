version: 1
about: Llama-3.1-70B in FP8 on 8 x B200
source: Fitted to vLLM's latencies as published in NVIDIA's aiconfigurator (Apache-2.0)
error:
  mean: 0.0499
  worst: 0.1228
  measurements: 15
step:
  base_ms: 6.123
  decode_token_us: 58.72
  prompt_token_us: 22.09
  context_token_ns: 2.56
  attention_pair_ns: 0.1456
kv_cache_tokens: 3884000
block_size: 16
max_num_seqs: 1024
max_num_batched_tokens: 8192
max_model_len: 131072
