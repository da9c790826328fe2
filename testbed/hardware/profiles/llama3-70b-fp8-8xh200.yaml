version: 1
about: Llama-3.1-70B in FP8 on 8 x H200
source: Fitted to vLLM's latencies as published in NVIDIA's aiconfigurator (Apache-2.0)
error:
  mean: 0.0408
  worst: 0.1384
  measurements: 15
step:
  base_ms: 7.803
  decode_token_us: 48.66
  prompt_token_us: 27.77
  context_token_ns: 8.311
  attention_pair_ns: 0.3313
kv_cache_tokens: 2970000
block_size: 16
max_num_seqs: 1024
max_num_batched_tokens: 8192
max_model_len: 131072
