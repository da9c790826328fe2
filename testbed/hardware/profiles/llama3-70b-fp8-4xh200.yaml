version: 1
about: Llama-3.1-70B in FP8 on 4 x H200
source: Fitted to vLLM's latencies as published in NVIDIA's aiconfigurator (Apache-2.0)
error:
  mean: 0.0539
  worst: 0.1747
  measurements: 15
step:
  base_ms: 9.285
  decode_token_us: 41.29
  prompt_token_us: 45.41
  context_token_ns: 19.99
  attention_pair_ns: 0.6626
kv_cache_tokens: 1374000
block_size: 16
max_num_seqs: 1024
max_num_batched_tokens: 8192
max_model_len: 131072
