"""Six standard tests of routing on GPU fleets, each as a testbed. They are run live, and simulated."""

import math
from pathlib import Path
from typing import NamedTuple

from testbed.errors import UserError
from testbed.fleet.spec import CellSpec, Engine, LoadSpec, TestbedSpec, TraceSpec

WARMUP = 0.25  # The part of a run that is not measured.

_USUAL, _LARGE = "qwen3-32b-2xh100", "qwen3-32b-4xh100"


class Setup(NamedTuple):
    about: str
    rate_rps: float
    duration_s: float
    hardware: tuple[str, ...] = 6 * (_USUAL,)
    traced: bool = False  # Its requests come from a published trace, which the user brings.


SETUPS = {
    "documents": Setup("questions on more documents than a server can cache", 12, 120),
    "long-short": Setup("nine short prompts to each very long one", 20, 120),
    "agent": Setup("long conversations with tools", 13, 200),
    "mooncake": Setup("Mooncake's conversations", 3.8, 200, traced=True),
    "azure": Setup(
        "Azure's lengths, on two kinds of server", 32, 100, 4 * (_USUAL,) + 2 * (_LARGE,), traced=True
    ),
    "flood": Setup("a batch job lands on chat", 24, 60, 2 * (_USUAL,)),
}


def testbed_of(name: str, trace: Path | None = None, cells: int = 1, rtt_ms: float = 0) -> TestbedSpec:
    """The servers are shared out in order. If that takes more of them, the rate grows to match."""
    setup = SETUPS[name]
    if setup.traced and trace is None:
        raise UserError(f"{name} replays a published trace, which DLB does not ship: name it with --trace")
    each = math.ceil(len(setup.hardware) / cells)
    hardware, rate_rps = cells * setup.hardware, setup.rate_rps * each * cells / len(setup.hardware)
    if setup.traced:
        load = LoadSpec(trace=TraceSpec(path=str(trace), rate_rps=rate_rps), duration_s=setup.duration_s)
    else:
        load = LoadSpec(workload=name, rate_rps=rate_rps, duration_s=setup.duration_s)
    names = [f"cell-{index}" for index in range(cells)]
    return TestbedSpec(
        engine=Engine.EMULATED,
        cells={
            cell: CellSpec(hardware=hardware[at * each : (at + 1) * each]) for at, cell in enumerate(names)
        },
        rtt_ms={cell: dict.fromkeys(names[:at], rtt_ms) for at, cell in enumerate(names)},
        load=load,
    )
