"""A machine of stand-ins, and a Hugging Face hub on loopback."""

import hashlib
import json
import os
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import huggingface_hub.hf_api
import pytest
from huggingface_hub import constants

from tests.support.gpus import GIB, install_nvidia_smi

COMMIT = 40 * "a"


def shape(layers, heads, kv_heads=8, **more):
    sizes = {"num_hidden_layers": layers, "num_attention_heads": heads, "num_key_value_heads": kv_heads}
    return {**sizes, "head_dim": 128, "max_position_embeddings": 131_072, "dtype": "bfloat16", **more}


def repository(config, **weights):
    """A file that is only a number has that size, and cannot be fetched."""
    return {"config.json": json.dumps(config).encode(), **weights}


def sharded(gib, config):
    return repository(config, **{f"model-0000{n}-of-00002.safetensors": int(gib * GIB / 2) for n in (1, 2)})


class Hub(BaseHTTPRequestHandler):
    """A model under gated/ opens to the token `good`. The token `stale` is refused everywhere."""

    def do_GET(self):
        hub, token = self.server, self.headers.get("authorization", "").removeprefix("Bearer ")
        found = re.match(r"(?:/api/models)?/([^/]+/[^/?]+)(?:/(\w+)/\w+/?([^?]*))?", self.path)
        name, verb, file = found.groups()
        files = hub.models.get(name)
        if hub.is_down:
            self.reply(418, b"")
        elif token == "stale":
            self.reply(401, b"", {"x-error-message": "Invalid credentials in Authorization header"})
        elif files is None:
            self.reply(401, b"", {"x-error-code": "RepoNotFound"})
        elif verb == "tree":
            sizes = {path: size if isinstance(size, int) else len(size) for path, size in files.items()}
            self.reply(200, [{"type": "file", "path": p, "size": s, "oid": "0"} for p, s in sizes.items()])
        elif verb != "resolve":
            self.reply(200, {"id": name, "sha": COMMIT, "siblings": [{"rfilename": path} for path in files]})
        elif name.startswith("gated/") and token != "good":
            self.reply(403 if token else 401, b"", {"x-error-code": "GatedRepo"})
        else:
            hub.fetched += [file] * (self.command == "GET")
            etag = hashlib.sha1(file.encode()).hexdigest()
            self.reply(200, files[file], {"x-repo-commit": COMMIT, "etag": etag})

    do_HEAD = do_GET

    def reply(self, status, body, headers=None):
        body = json.dumps(body).encode() if isinstance(body, dict | list) else body
        self.send_response(status)
        length = body if isinstance(body, int) else len(body)
        for header in {"content-length": length, **(headers or {})}.items():
            self.send_header(*header)
        self.end_headers()
        if self.command == "GET" and isinstance(body, bytes):
            self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture(scope="package")
def hub_server():
    with ThreadingHTTPServer(("127.0.0.1", 0), Hub) as server:
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture(autouse=True)
def hub(hub_server, tmp_path, monkeypatch):
    """It is this process's hub, and that of its children."""
    hub, url = hub_server, f"http://127.0.0.1:{hub_server.server_port}"
    hub.fetched, hub.is_down = [], False
    tiny = repository(shape(2, 2, 2), **{"model.safetensors": b"weights"})
    hub.models = {
        "org/8b": sharded(15, shape(32, 32)),
        "org/32b": sharded(61, shape(64, 64)),
        "org/32b-awq": sharded(18, shape(64, 64, quantization_config={"quant_method": "awq"})),
        "org/tiny": tiny,
        "gated/tiny": tiny,
    }
    for name in [*os.environ]:
        if name.startswith(("HF_", "HUGGING", "DLB_", "VLLM_", "CUDA_")) and "TELEMETRY" not in name:
            monkeypatch.delenv(name)
    monkeypatch.setenv("HF_ENDPOINT", url)
    monkeypatch.setenv("HF_HOME", str(tmp_path / "hf"))
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setattr(huggingface_hub.hf_api.api, "endpoint", url)
    monkeypatch.setattr(constants, "ENDPOINT", url)
    monkeypatch.setattr(
        constants, "HUGGINGFACE_CO_URL_TEMPLATE", url + "/{repo_id}/resolve/{revision}/{filename}"
    )
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "hf" / "hub"))
    monkeypatch.setattr(constants, "HF_TOKEN_PATH", str(tmp_path / "hf" / "token"))
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
    return hub


@pytest.fixture
def free_disk(monkeypatch):
    """Sets how many GiB every disk has free, which is otherwise plenty."""

    def free_disk(gib):
        monkeypatch.setattr("shutil.disk_usage", lambda _: type("Usage", (), {"free": gib * GIB}))

    free_disk(1000)
    return free_disk


@pytest.fixture
def machine(tmp_path, monkeypatch, free_disk):
    """Gives the machine these GPUs, and a vllm that prints its arguments."""

    def machine(*cards, vllm=True):
        (programs := tmp_path / "venv" / "bin").mkdir(parents=True, exist_ok=True)
        if cards:
            install_nvidia_smi(programs, *cards)
        if vllm:
            (programs / "vllm").write_text('#!/bin/sh\necho "vllm $*"')
            (programs / "vllm").chmod(0o755)
        monkeypatch.setenv("PATH", str(programs))
        monkeypatch.chdir(tmp_path)

    return machine
