version: 1
about: Qwen3-32B in BF16 on 8 x H100
source: Fitted to vLLM's latencies as published in NVIDIA's aiconfigurator (Apache-2.0)
error:
  mean: 0.0108
  worst: 0.0342
  measurements: 30
step:
  base_ms: 7.404
  decode_token_us: 61.26
  prompt_token_us: 20.56
  context_token_ns: 9.273
  attention_pair_ns: 0.2651
kv_cache_tokens: 1950000
block_size: 16
max_num_seqs: 1024
max_num_batched_tokens: 8192
max_model_len: 131072
