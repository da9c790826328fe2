version: 1
about: Llama-3.1-70B in FP8 on 8 x H100
source: Fitted to vLLM's latencies as published in NVIDIA's aiconfigurator (Apache-2.0)
error:
  mean: 0.0351
  worst: 0.0834
  measurements: 15
step:
  base_ms: 8.866
  decode_token_us: 63.03
  prompt_token_us: 31.23
  context_token_ns: 11.08
  attention_pair_ns: 0.3313
kv_cache_tokens: 1538000
block_size: 16
max_num_seqs: 1024
max_num_batched_tokens: 8192
max_model_len: 131072
