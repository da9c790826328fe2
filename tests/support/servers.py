"""Real `dlb server` processes for tests.

with running_server("emulated", "--speed", "20") as url: ...
"""

import os
import signal
import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import httpx

from tests.support.waiting import free_port, wait_until

START_TIMEOUT_S = 240  # A real engine may have a model to download.


@dataclass
class Server:
    url: str
    process: subprocess.Popen
    log_path: Path

    def log(self):
        return self.log_path.read_text(errors="replace")


@contextmanager
def server_process(engine="emulated", *flags, env=None, port=None):
    """Yields a `Server` that is ready, and kills it afterwards. `env` adds to the environment."""
    address = f"127.0.0.1:{port or free_port()}"
    command = [sys.executable, "-m", "testbed", "server", "--engine", engine, "--listen", address]
    inherited = {name: value for name, value in os.environ.items() if not name.endswith("_API_KEY")}
    with tempfile.NamedTemporaryFile(prefix="dlb-server-", suffix=".log") as log:
        process = subprocess.Popen(
            [*command, *map(str, flags)],
            env=inherited | (env or {}),
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,  # vLLM has children, which must go with it.
        )
        try:
            server = Server(f"http://{address}", process, Path(log.name))
            with httpx.Client(trust_env=False, verify=False) as client:
                wait_until(lambda: _is_ready(server, client), f"the {engine} server", START_TIMEOUT_S)
            yield server
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


@contextmanager
def running_server(engine="emulated", *flags, env=None, port=None):
    """`server_process`, for a test that needs only the URL."""
    with server_process(engine, *flags, env=env, port=port) as server:
        yield server.url


def _is_ready(server, client):
    assert server.process.poll() is None, f"the server exited:\n{server.log()[-4000:]}"
    try:
        return client.get(f"{server.url}/health").status_code == 200
    except httpx.TransportError:
        return False
