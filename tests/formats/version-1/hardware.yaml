version: 1
about: HuggingFaceTB/SmolLM2-135M-Instruct
source: Fitted by dlb calibrate, with prompts of up to 512 tokens
error:
  mean: 0.04
  worst: 0.06
  measurements: 2
step:
  base_ms: 61.5
  decode_token_us: 9200.0
  prompt_token_us: 5400.0
  context_token_ns: 850.0
  attention_pair_ns: 1200.0
kv_cache_tokens: 11648
block_size: 32
max_num_seqs: 4
max_num_batched_tokens: 2048
max_model_len: 8192
