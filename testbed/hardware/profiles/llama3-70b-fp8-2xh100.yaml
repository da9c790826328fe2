version: 1
about: Llama-3.1-70B in FP8 on 2 x H100
source: Fitted to vLLM's latencies as published in NVIDIA's aiconfigurator (Apache-2.0)
error:
  mean: 0.0182
  worst: 0.0662
  measurements: 15
step:
  base_ms: 16.57
  decode_token_us: 36.85
  prompt_token_us: 76.93
  context_token_ns: 59.4
  attention_pair_ns: 1.325
kv_cache_tokens: 266000
block_size: 16
max_num_seqs: 1024
max_num_batched_tokens: 8192
max_model_len: 131072
