"""Clients of a fleet in the cluster. None ever tries a request again."""

import json
import threading
from contextlib import contextmanager
from random import Random
from typing import NamedTuple

import httpx

from tests.k8s.cluster import wait_for
from tests.k8s.manifests import secret, service_url


@contextmanager
def connect(cluster, service="dlb-root", namespace="dlb", key=None):
    """Through the Service's address, once kube-proxy has a rule for it."""
    key = key or secret(cluster, "DLB_API_KEYS", namespace)
    client = httpx.Client(
        base_url=service_url(cluster, service, namespace),
        headers={"authorization": f"Bearer {key}"},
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


class Answer(NamedTuple):
    cell: str
    model: str


def models(client):
    return {card["id"] for card in client.get("/v1/models").raise_for_status().json()["data"]}


def chat(client, prompt="Hello", tokens=4, model=None):
    """Returns who answered, if the whole stream came."""
    body = {"messages": [{"role": "user", "content": prompt}], "max_tokens": tokens, "stream": True}
    reply = client.post("/v1/chat/completions", json=body | ({"model": model} if model else {}))
    assert reply.status_code == 200, reply.text
    assert reply.text.endswith("data: [DONE]\n\n") and '"error"' not in reply.text, reply.text[-300:]
    assert '"finish_reason":"length"' in reply.text
    first = json.loads(reply.text.partition("\n")[0].removeprefix("data: "))
    return Answer(reply.headers["x-dlb-cell"], first["model"])


class Load:
    """Streams back to back on kept-alive connections. Some outlast preStop, and so need the drain."""

    TOKENS = ((2, 20),) * 4 + ((40, 160),) * 2 + ((900, 1000),) * 2  # An emulated server makes 80 a second.

    def __init__(self, cluster, namespace="dlb", model=None):
        self._namespace, self._model = namespace, model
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
        with connect(cluster, namespace=self._namespace) as client:
            while not self._stopping.is_set() and len(self.lost) < 100:
                try:
                    prompt = f"Question {rng.random()}"
                    self.served.append(chat(client, prompt, rng.randint(*tokens), self._model))
                except (httpx.HTTPError, AssertionError) as error:
                    self.lost.append(repr(error))
