"""The torch engine: a real model from transformers, batched by a small loop of our own.

The batching in transformers does not report how much of a prompt was cached, and cannot salt its cache.
"""
