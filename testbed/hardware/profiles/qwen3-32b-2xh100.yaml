version: 1
about: Qwen3-32B in BF16 on 2 x H100
source: Fitted to vLLM's latencies as published in NVIDIA's aiconfigurator (Apache-2.0)
error:
  mean: 0.0284
  worst: 0.1159
  measurements: 27
step:
  base_ms: 14.33
  decode_token_us: 27.48
  prompt_token_us: 54.89
  context_token_ns: 69.86
  attention_pair_ns: 1.06
kv_cache_tokens: 300000
block_size: 16
max_num_seqs: 1024
max_num_batched_tokens: 8192
max_model_len: 131072
