version: 1
about: gpt-oss-120b in FP4 on 8 x H200
source: Fitted to vLLM's latencies as published in NVIDIA's aiconfigurator (Apache-2.0)
error:
  mean: 0.0313
  worst: 0.0604
  measurements: 14
step:
  base_ms: 3.479
  decode_token_us: 50.34
  prompt_token_us: 10.21
  context_token_ns: 0.48
  attention_pair_ns: 0.03727
kv_cache_tokens: 26610000
block_size: 16
max_num_seqs: 1024
max_num_batched_tokens: 8192
max_model_len: 131072
