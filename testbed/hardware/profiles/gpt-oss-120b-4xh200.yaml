version: 1
about: gpt-oss-120b in FP4 on 4 x H200
source: Fitted to vLLM's latencies as published in NVIDIA's aiconfigurator (Apache-2.0)
error:
  mean: 0.0412
  worst: 0.0788
  measurements: 15
step:
  base_ms: 3.724
  decode_token_us: 83.18
  prompt_token_us: 14.41
  context_token_ns: 0.96
  attention_pair_ns: 0.07455
kv_cache_tokens: 12420000
block_size: 16
max_num_seqs: 1024
max_num_batched_tokens: 8192
max_model_len: 131072
