version: 1
about: Llama-3.1-70B in FP8 on 2 x H200
source: Fitted to vLLM's latencies as published in NVIDIA's aiconfigurator (Apache-2.0)
error:
  mean: 0.0573
  worst: 0.1875
  measurements: 15
step:
  base_ms: 13.29
  decode_token_us: 34.34
  prompt_token_us: 72.58
  context_token_ns: 36.52
  attention_pair_ns: 1.325
kv_cache_tokens: 590000
block_size: 16
max_num_seqs: 1024
max_num_batched_tokens: 8192
max_model_len: 131072
