version: 1
about: Qwen3-32B in BF16 on 4 x H100
source: Fitted to vLLM's latencies as published in NVIDIA's aiconfigurator (Apache-2.0)
error:
  mean: 0.0084
  worst: 0.0251
  measurements: 28
step:
  base_ms: 9.714
  decode_token_us: 57.11
  prompt_token_us: 32.43
  context_token_ns: 22.56
  attention_pair_ns: 0.5301
kv_cache_tokens: 850000
block_size: 16
max_num_seqs: 1024
max_num_batched_tokens: 8192
max_model_len: 131072
