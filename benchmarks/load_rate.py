"""How many short requests a second `dlb load` sends on one core, and the CPU that each takes. Linux only.

    python -m benchmarks.load_rate [--against REVISION] [--rate RPS] [--seconds S] [--replies KIND]

The requests are `sand`, whose replies have 30 tokens on average. The server is canned, and has another core.
A rate is kept if no request fails, and 99% go out within 0.1 s of their time. `--rate` tries only one.
"""

import argparse
import asyncio
import json
import math
import os
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import NamedTuple

import httptools
import numpy as np
import psutil
import uvloop

from loadgen.messages import LATE_S
from testbed.run.reader import read_requests
from tests.support.releases import REPOSITORY, dlb_in, export
from tests.support.waiting import free_port

# Seconds from one token to the next. A GPU's come apart, and then each costs the generator a read.
REPLIES = {"paced": 0.02, "at-once": 0.0}
FIRST_RATE_RPS = 100
PRECISION = 1.1

MODELS = b'{"data":[{"id":"m","owned_by":"vllm","max_model_len":4096}]}'
LISTING = b"HTTP/1.1 200 OK\r\ncontent-length: %d\r\n\r\n%b" % (len(MODELS), MODELS)
HEAD = b"HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\ntransfer-encoding: chunked\r\n\r\n"


def chunk(data):
    return b"%x\r\ndata: %b\n\n\r\n" % (len(data) + 8, data)


def event(**fields):
    """In vLLM's shape."""
    common = {"id": "chatcmpl-8cdeebe83cc9a0b0", "object": "chat.completion.chunk", "created": 1798166873}
    return chunk(json.dumps(common | {"model": "m"} | fields, separators=(",", ":")).encode())


CHOICE = {
    "index": 0,
    "delta": {"content": " word"},
    "logprobs": None,
    "finish_reason": None,
    "token_ids": None,
}
TOKEN = event(choices=[CHOICE])
USAGE = {"prompt_tokens": 120, "total_tokens": 150, "completion_tokens": 30}
END = (
    event(choices=[CHOICE | {"finish_reason": "length"}]) + event(choices=[], usage=USAGE) + chunk(b"[DONE]")
)


class Server:
    """In a thread of this process."""

    def __init__(self, token_s):
        self.token_s, self.requests, self.port = token_s, 0, free_port()
        threading.Thread(target=lambda: uvloop.run(self._serve()), daemon=True).start()

    async def _serve(self):
        loop = asyncio.get_running_loop()
        listening = await loop.create_server(lambda: Connection(self), "127.0.0.1", self.port, backlog=4096)
        await listening.serve_forever()


class Connection(asyncio.Protocol):
    def __init__(self, server):
        self._server, self._parser, self._body = server, httptools.HttpRequestParser(self), b""
        self._loop = asyncio.get_running_loop()

    def connection_made(self, transport):
        self._transport = transport

    def data_received(self, data):
        self._parser.feed_data(data)

    def on_body(self, data):
        self._body += data

    def on_message_complete(self):
        body, self._body = self._body, b""
        if not body:
            self._transport.write(LISTING)
            return
        self._server.requests += 1
        tokens = json.loads(body)["max_tokens"]
        if self._server.token_s:
            self._transport.write(HEAD)
            self._loop.call_later(self._server.token_s, self._write_token, tokens)
        else:
            self._transport.write(HEAD + TOKEN * (tokens - 1) + END + b"0\r\n\r\n")

    def _write_token(self, left):
        if self._transport.is_closing():
            return
        self._transport.write(TOKEN if left > 1 else END + b"0\r\n\r\n")
        if left > 1:
            self._loop.call_later(self._server.token_s, self._write_token, left - 1)


class Trial(NamedTuple):
    rate_rps: float
    cpu_ms: float  # For each request, in all of the command's processes, while the load is steady.
    lag_s: float  # The 99th percentile.
    errors: int

    @property
    def is_kept(self):
        return self.lag_s <= LATE_S and not self.errors

    def __str__(self):
        return (
            f"{self.rate_rps:5,.0f} a second, {self.cpu_ms:.2f} ms of CPU each, "
            f"99% within {1e3 * self.lag_s:,.0f} ms, {self.errors:,} errors"
        )


def try_rate(dlb, core, server, rate_rps, duration_s):
    with tempfile.TemporaryDirectory() as folder:
        flags = f"--workload=sand --rate={rate_rps} --duration={duration_s} --drain=10".split()
        command = ["taskset", "-c", core, *dlb, "load", f"127.0.0.1:{server.port}", *flags, "--out", folder]
        before = server.requests
        with psutil.Popen([*map(str, command)], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as load:
            while server.requests == before:
                if load.poll() is not None:
                    sys.exit(load.stderr.read().decode())
                time.sleep(0.01)
            readings = []
            for share in (0.3, 0.6):
                time.sleep(share * duration_s)
                cpu_s = sum(sum(process.cpu_times()[:2]) for process in (load, *load.children()))
                readings.append((cpu_s, server.requests))
            load.communicate()
        requests = read_requests(Path(folder))
    (early_s, early), (late_s, late) = readings
    cpu_ms = 1e3 * (late_s - early_s) / (late - early)
    return Trial(rate_rps, cpu_ms, np.percentile(requests.lag_s, 99), requests.failed.sum())


def next_rate(trials):
    """Rises to what the CPU suggests until a rate is missed, then halves the gap. None ends the search."""
    if not trials:
        return FIRST_RATE_RPS
    kept = max((trial.rate_rps for trial in trials if trial.is_kept), default=0)
    missed = min((trial.rate_rps for trial in trials if not trial.is_kept), default=math.inf)
    if missed == math.inf:
        return round(max(1.5 * kept, 1e3 / trials[-1].cpu_ms))
    return round(math.sqrt(kept * missed)) if kept and missed > PRECISION * kept else None


def compare(commands, core, server, only_rps, duration_s):
    """The revisions take turns, so that a change in the machine's speed falls on both."""
    trials = {name: [] for name in commands}
    plan = (lambda done: None if done else only_rps) if only_rps else next_rate
    while rates := {name: rate for name, done in trials.items() if (rate := plan(done))}:
        for name, rate_rps in rates.items():
            trials[name].append(trial := try_rate(commands[name], core, server, rate_rps, duration_s))
            print(f"  {name:>8}: {trial}", flush=True)
    if not only_rps:
        for name, done in trials.items():
            best_rps = max((trial.rate_rps for trial in done if trial.is_kept), default=0)
            print(f"  {name:>8}: the highest rate kept is {best_rps:,.0f}")
    today, *others = (done[0] for done in trials.values())
    for other in others:
        print(
            f"  At {today.rate_rps:g} a second, a request takes {today.cpu_ms / other.cpu_ms:.2f} of the CPU"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--against", metavar="REVISION")
    parser.add_argument("--rate", type=float)
    parser.add_argument("--seconds", type=float, default=6)
    parser.add_argument("--replies", choices=REPLIES)
    options = parser.parse_args()
    *others, core = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, others or [core])
    with tempfile.TemporaryDirectory() as folder:
        commands = {"today": dlb_in(REPOSITORY)}
        if revision := options.against:
            commands[revision] = export(revision, folder) or sys.exit(f"this clone does not have {revision}")
        for kind in [options.replies] if options.replies else REPLIES:
            print(f"Replies {kind}", flush=True)
            compare(commands, core, Server(REPLIES[kind]), options.rate, options.seconds)


if __name__ == "__main__":
    main()
