"""Inference servers: the vLLM launcher, and one OpenAI front over two engines. Internal."""
