version: 1
about: gpt-oss-120b in FP4 on 2 x H100
source: Fitted to vLLM's latencies as published in NVIDIA's aiconfigurator (Apache-2.0)
error:
  mean: 0.0731
  worst: 0.1469
  measurements: 15
step:
  base_ms: 4.686
  decode_token_us: 152.2
  prompt_token_us: 24.09
  context_token_ns: 2.751
  attention_pair_ns: 0.1491
kv_cache_tokens: 2138000
block_size: 16
max_num_seqs: 1024
max_num_batched_tokens: 8192
max_model_len: 131072
