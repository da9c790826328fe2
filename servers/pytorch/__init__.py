"""The torch engine: a real model from transformers, batched by a small loop of our own.

The batching in transformers does not report how much of a prompt was cached, and cannot salt its cache.
It runs attention-only decoders, and is tested on the Llama, Qwen3, Mistral and GPT-2 architectures. At
start-up it compares its output with transformers' own, and refuses a model on which they differ.
"""
