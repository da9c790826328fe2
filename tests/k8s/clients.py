"""Clients of a fleet in the cluster. None ever tries a request again."""

import threading
from contextlib import contextmanager
from random import Random

import httpx

from tests.k8s.cluster import wait_for
from tests.k8s.manifests import secret, service_url


@contextmanager
def connect(cluster, service="dlb-root", namespace="dlb"):
    """Through the Service's address, once kube-proxy has a rule for it."""
    client = httpx.Client(
        base_url=service_url(cluster, service, namespace),
        headers={"authorization": f"Bearer {secret(cluster, 'DLB_API_KEYS')}"},
        timeout=httpx.Timeout(120, connect=30),
        trust_env=False,
    )

    def answers():
        try:
            return client.get("/v1/models", timeout=2).is_success
        except httpx.TransportError:
            return False

    with client:
        wait_for(answers, f"the Service {service}")
        yield client


def chat(client, prompt="Hello", tokens=4):
    """Returns the cell that answered, if the whole stream came."""
    body = {"messages": [{"role": "user", "content": prompt}], "max_tokens": tokens, "stream": True}
    reply = client.post("/v1/chat/completions", json=body)
    assert reply.status_code == 200, reply.text
    assert reply.text.endswith("data: [DONE]\n\n") and '"error"' not in reply.text, reply.text[-300:]
    assert '"finish_reason":"length"' in reply.text
    return reply.headers["x-dlb-cell"]


class Load:
    """Streams back to back on kept-alive connections. Some outlast preStop, and so need the drain."""

    TOKENS = ((2, 20),) * 4 + ((40, 160),) * 2 + ((900, 1000),) * 2  # An emulated server makes 80 a second.

    def __init__(self, cluster):
        self.served, self.lost = [], []
        self._stopping = threading.Event()
        self._threads = [
            threading.Thread(target=self._send, args=(cluster, Random(seed), tokens), daemon=True)
            for seed, tokens in enumerate(self.TOKENS)
        ]

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_):
        self._stopping.set()
        for thread in self._threads:
            thread.join()

    def flows(self):
        enough = len(self.served) + 20
        wait_for(lambda: len(self.served) >= enough or self.lost, "more replies")

    def _send(self, cluster, rng, tokens):
        with connect(cluster) as client:
            while not self._stopping.is_set() and len(self.lost) < 100:
                try:
                    self.served.append(chat(client, f"Question {rng.random()}", rng.randint(*tokens)))
                except (httpx.HTTPError, AssertionError) as error:
                    self.lost.append(repr(error))
