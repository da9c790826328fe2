version: 1
about: Llama-3.1-70B in FP8 on 1 x H200
source: Fitted to vLLM's latencies as published in NVIDIA's aiconfigurator (Apache-2.0)
error:
  mean: 0.0449
  worst: 0.1707
  measurements: 15
step:
  base_ms: 20.54
  decode_token_us: 49.82
  prompt_token_us: 132.6
  context_token_ns: 70.18
  attention_pair_ns: 2.651
kv_cache_tokens: 444000
block_size: 16
max_num_seqs: 1024
max_num_batched_tokens: 8192
max_model_len: 131072
