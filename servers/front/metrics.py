"""The part of vLLM's metrics that routers and dashboards read, under vLLM's names and labels."""

import prometheus_client
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, Info

from servers.engine import Engine, Generation

_BUCKETS_S = (0.01, 0.02, 0.04, 0.08, 0.25, 0.5, 1, 2.5, 5, 10, 20, 40, 80, 160, 640)


class Metrics:
    def __init__(self, engine: Engine, model: str) -> None:
        self._engine = engine
        self._registry = registry = CollectorRegistry()
        self._labels = labels = {"engine": "0", "model_name": model}
        note = f"({engine.name} engine)"

        def gauge(name: str, about: str) -> Gauge:
            return Gauge(f"vllm:{name}", f"{about} {note}", labels, registry=registry).labels(**labels)

        def counter(name: str, about: str) -> Counter:
            return Counter(f"vllm:{name}", f"{about} {note}", labels, registry=registry).labels(**labels)

        def histogram(name: str, about: str) -> Histogram:
            family = Histogram(
                f"vllm:{name}", f"{about} {note}", labels, registry=registry, buckets=_BUCKETS_S
            )
            return family.labels(**labels)

        Info("dlb_server", "Which engine this is", registry=registry).info({"engine": engine.name})
        self._running = gauge("num_requests_running", "Requests in the batch")
        self._waiting = gauge("num_requests_waiting", "Requests in the queue")
        self._cache_usage = gauge("kv_cache_usage_perc", "Running requests' tokens, as a share of the cache")
        self._preemptions = counter("num_preemptions", "Running requests that lost their KV memory")
        self._preemptions_counted = 0
        cache = {
            "block_size": engine.block_tokens,
            "enable_prefix_caching": engine.cache_tokens >= engine.block_tokens,
            "engine": 0,
            "kv_cache_size_tokens": engine.cache_tokens - engine.cache_tokens % engine.block_tokens,
            "num_gpu_blocks": engine.cache_tokens // engine.block_tokens,
        }
        Gauge("vllm:cache_config_info", f"The cache's settings {note}", cache, registry=registry).labels(
            **cache
        ).set(1)
        self._queries = counter("prefix_cache_queries", "Prompt tokens looked up in the prefix cache")
        self._hits = counter("prefix_cache_hits", "Prompt tokens found in the prefix cache")
        self._prompt_tokens = counter("prompt_tokens", "Prompt tokens, cached or not")
        self.generation_tokens = counter("generation_tokens", "Tokens generated")
        self._first_token_s = histogram("time_to_first_token_seconds", "Time to the first token")
        self._latency_s = histogram("e2e_request_latency_seconds", "Time to the last token")
        self._successes = Counter(
            "vllm:request_success",
            f"Requests finished {note}",
            [*labels, "finished_reason"],
            registry=registry,
        )
        for reason in ("stop", "length"):
            self._successes.labels(**labels, finished_reason=reason)

    def first_token(self, generation: Generation, elapsed_s: float) -> None:
        self._queries.inc(len(generation.prompt))
        self._hits.inc(generation.cached_tokens)
        self._prompt_tokens.inc(len(generation.prompt))
        self._first_token_s.observe(elapsed_s)

    def finished(self, reason: str, elapsed_s: float) -> None:
        self._successes.labels(**self._labels, finished_reason=reason).inc()
        self._latency_s.observe(elapsed_s)

    def page(self) -> bytes:
        load = self._engine.load()
        self._running.set(load.running)
        self._waiting.set(load.waiting)
        self._cache_usage.set(load.cache_usage)
        self._preemptions.inc(load.preemptions - self._preemptions_counted)
        self._preemptions_counted = load.preemptions
        return prometheus_client.generate_latest(self._registry)
