"""One OpenAI-compatible HTTP server, in vLLM's dialect, over the torch and emulated engines."""
