version: 1
about: Llama-3.1-70B in FP8 on 1 x B200
source: Fitted to vLLM's latencies as published in NVIDIA's aiconfigurator (Apache-2.0)
error:
  mean: 0.0209
  worst: 0.0807
  measurements: 15
step:
  base_ms: 15.82
  decode_token_us: 9.358
  prompt_token_us: 76.37
  context_token_ns: 22.55
  attention_pair_ns: 1.165
kv_cache_tokens: 528000
block_size: 16
max_num_seqs: 1024
max_num_batched_tokens: 8192
max_model_len: 131072
