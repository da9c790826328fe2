version: 1
about: Llama-3.1-70B in FP8 on 4 x H100
source: Fitted to vLLM's latencies as published in NVIDIA's aiconfigurator (Apache-2.0)
error:
  mean: 0.0356
  worst: 0.1197
  measurements: 13
step:
  base_ms: 11.14
  decode_token_us: 55.77
  prompt_token_us: 45.41
  context_token_ns: 26.87
  attention_pair_ns: 0.6626
kv_cache_tokens: 658000
block_size: 16
max_num_seqs: 1024
max_num_batched_tokens: 8192
max_model_len: 131072
