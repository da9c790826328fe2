"""How soon routers with default settings notice a fault, and its end.

    python -m benchmarks.recovery

The routers are real processes, two roots and two leaves to a cell. Servers that are frozen or killed are
emulated, and those that answer 500 or watch a client leave are scripted. The exit status is 1 if any
measurement misses its target.
"""

import argparse
import asyncio
import statistics
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path
from time import monotonic

import aiohttp

from router.config.address import Address
from testbed.fleet.local import local_fleet
from testbed.fleet.spec import CellSpec, TestbedSpec
from tests.support.backend import Backend, failing, token
from tests.support.replicated import SPEC, in_flight, status, traffic_to, wait_reunited
from tests.support.waiting import eventually, wait_until

RATE_RPS = 100
WARM_S = 3
FROZEN_S = 13
CAUGHT_S = 5  # Any other request has its first byte much sooner.
FAILING_S = 12
SHARE = 0.05
SCRIPTED_SERVERS = 4
DISCONNECTS = 20

VICTIMS = {
    "server": ["east-server-0"],
    "leaf": ["east-leaf-0"],
    "cell": ["east-server-0", "east-server-1", "east-leaf-0", "east-leaf-1"],
}


def has_returned(fleet, name):
    """Whether it has traffic, and not only what it held when it stopped."""
    url, east = fleet.url(name), fleet.cells["east"]
    if name in east.servers:
        healths = [status(fleet, leaf).servers[url].health for leaf in east.leaves]
    else:
        healths = [status(fleet, root).cells["east"].leaves[url] for root in east.roots]
    return set(healths) == {"ready"} and in_flight(fleet, name)


def time_return(fleet, traffic, names):
    """For a whole cell, this is until a new request has had an answer from it."""
    back_at = monotonic()
    if len(names) == 1:
        wait_until(lambda: has_returned(fleet, names[0]))
        return monotonic() - back_at
    answered = wait_until(lambda: [r for r in traffic.since(back_at) if r.begun_at and r.cell == "east"])
    return min(record.begun_at for record in answered) - back_at


def freeze(fleet, kind, names):
    with traffic_to(fleet, rate_rps=RATE_RPS, streams=0) as traffic:
        time.sleep(WARM_S)
        frozen_at = monotonic()
        for name in names:
            fleet.processes.freeze(name)
        time.sleep(FROZEN_S)
        for name in names:
            fleet.processes.thaw(name)
        return_s = time_return(fleet, traffic, names)
    caught = [r for r in traffic.records if r.begun_at and r.begun_at - r.sent_at > CAUGHT_S]
    yield f"frozen {kind}: last new request, s", max(r.sent_at for r in caught) - frozen_at, 3
    yield (
        f"frozen {kind}: last re-sent request answered, s",
        max(r.begun_at for r in caught) - frozen_at,
        None,
    )
    yield f"frozen {kind}: traffic after the thaw, s", return_s, 5
    yield f"frozen {kind}: client errors", len(traffic.failures()), 0


def kill(fleet, kind, names):
    with traffic_to(fleet, rate_rps=RATE_RPS, streams=0) as traffic:
        time.sleep(WARM_S)
        for name in names:
            fleet.processes.kill(name)
        for name in names:
            fleet.processes.restart(name)
        fleet.wait_ready(*names)
        return_s = time_return(fleet, traffic, names)
    yield f"killed {kind}: traffic once it is ready, s", return_s, 5
    yield f"killed {kind}: client errors", len(traffic.failures()), 0


def stop_processes(folder, repeats):
    with local_fleet(SPEC, folder) as fleet:
        for _ in range(repeats):
            for kind, names in VICTIMS.items():
                for fault in freeze, kill:
                    wait_reunited(fleet)
                    yield from fault(fleet, kind, names)


async def answer_500(fleet, servers, reply_s):
    """One server fails at once while the others take `reply_s`, so by its load it is always the best."""
    arrivals = []

    async def serve(exchange):
        await asyncio.sleep(reply_s)
        exchange.reply({"choices": [{"text": "a"}]})

    def noting(script):
        async def noted(exchange):
            arrivals.append(monotonic())
            await script(exchange)

        return noted

    for server in servers:
        server.script = serve
    with traffic_to(fleet, rate_rps=RATE_RPS, streams=0) as traffic:
        await asyncio.sleep(WARM_S)
        servers[0].script, broken_at = noting(failing()), monotonic()
        await asyncio.sleep(FAILING_S)
        servers[0].script, mended_at = noting(serve), monotonic()
        failed, arrivals = arrivals, []
        await eventually(lambda: _share(arrivals, traffic, monotonic() - 1, 1) > 2 * SHARE, timeout_s=60)
        back_s = monotonic() - mended_at
        await asyncio.to_thread(traffic.finish)
    starts = [step / 10 for step in range(10 * FAILING_S)]
    avoided_s = next((s for s in starts if _share(failed, traffic, broken_at + s, 1) < SHARE), FAILING_S)
    name = f"500s beside {reply_s:g} s replies"
    return [
        (f"{name}: share under 5% after, s", avoided_s, 2),
        (f"{name}: share from 2 s on, %", 100 * _share(failed, traffic, broken_at + 2, FAILING_S - 2), 5),
        (f"{name}: share over 10% once mended, s", back_s, 10),
        (f"{name}: client errors", len(traffic.failures()), 0),
    ]


def _share(arrivals, traffic, start, length_s):
    sent = sum(start <= record.sent_at < start + length_s for record in traffic.records)
    return sum(start <= at < start + length_s for at in arrivals) / max(sent, 1)


async def disconnect(fleet, servers, *, begun):
    """From a client's closing its connection to the server's seeing its own close."""
    exchanges = asyncio.Queue()

    async def hold(exchange):
        exchanges.put_nowait(exchange)
        if begun:
            exchange.begin()
            await exchange.send(token("a"))
        await exchange.closed.wait()

    for server in servers:
        server.script = hold
    async with aiohttp.ClientSession() as http:
        url = fleet.url("east-root-0") + "/v1/completions"
        asking = asyncio.ensure_future(http.post(url, json={"prompt": "a", "stream": True}))
        exchange = await exchanges.get()
        leave = (await asking).close if begun else asking.cancel
        left_at = monotonic()
        leave()
        await exchange.closed.wait()
        when = "during" if begun else "before"
        return (
            f"client leaves {when} the reply: server's connection closed, ms",
            (monotonic() - left_at) * 1e3,
            1e3,
        )


async def script_servers(folder, repeats):
    servers, readings = [await Backend().start() for _ in range(SCRIPTED_SERVERS)], []
    cell = CellSpec(urls=tuple(Address.parse(server.url) for server in servers), roots=2, leaves=2)
    with ExitStack() as stack:
        fleet = await asyncio.to_thread(
            stack.enter_context, local_fleet(TestbedSpec(cells={"east": cell}), folder)
        )
        for begun in [False, True] * DISCONNECTS:
            readings.append(await disconnect(fleet, servers, begun=begun))
        for reply_s in [0.5, 10] * repeats:
            readings += await answer_500(fleet, servers, reply_s)
    await asyncio.gather(*(server.stop() for server in servers))
    return readings


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--repeats", type=int, default=3, metavar="N", help="default: 3, about ten minutes")
    repeats = parser.parse_args().repeats
    if repeats < 1:
        parser.error("--repeats must be at least 1")
    table = defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        print("Scripted servers", file=sys.stderr)
        for name, value, target in asyncio.run(script_servers(Path(folder, "scripted"), repeats)):
            table[name, target].append(value)
        print("Emulated servers", file=sys.stderr)
        for name, value, target in stop_processes(Path(folder, "emulated"), repeats):
            table[name, target].append(value)
    print(
        f"{f'Emulated and scripted servers, {RATE_RPS} requests a second':66}  runs  median   worst  target"
    )
    missed = False
    for (name, target), values in table.items():
        miss = target is not None and max(values) > target
        figures = f"{len(values):6}{statistics.median(values):8.2f}{max(values):8.2f}"
        print(f"{name:66}{figures}{'' if target is None else f'{target:8g}'}{'  MISSED' * miss}")
        missed |= miss
    sys.exit(missed)


if __name__ == "__main__":
    main()
