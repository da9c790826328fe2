"""One OpenAI-compatible HTTP server, in vLLM's dialect, over the torch and emulated engines.

It differs from vLLM in these ways:

- Tools, images, `n` above 1, log probabilities, penalties and structured output get a 400 that names the
  field. Unknown fields are ignored.
- A request that arrives during a drain gets a 503, where vLLM gives a 500.
- Without `--hardware`, `--cache-tokens` bounds only the prefix cache, so no request is preempted for memory.

As in vLLM, `/health` stays 200 with a full queue, in a drain and in a hang. `/health_generate` fails in a
hang. The engine's name is in `system_fingerprint`, in `owned_by` and in the metric `dlb_server_info`.
"""
