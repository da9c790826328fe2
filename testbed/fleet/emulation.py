"""What a testbed file's emulated servers will do, known without starting one."""

from itertools import pairwise

from loadgen.sessions import Lengths
from servers.timing import Timing
from testbed.errors import UserError
from testbed.fleet.spec import RATE_FLAGS, CellSpec
from testbed.hardware.flags import timing_from_flags

_RATES = tuple(flag[2:].replace("-", "_") for flag in RATE_FLAGS)
_SIZES = ("max_num_seqs", "max_num_batched_tokens", "max_model_len", "cache_tokens")


def timings_of(cell: CellSpec) -> list[Timing]:
    """For each server, as `dlb server` makes it of the cell's settings and its `args`."""
    words = " ".join(cell.args).replace("=", " ").split()
    flags = {flag[2:].replace("-", "_"): value for flag, value in pairwise(words) if flag.startswith("--")}
    rates, sizes = (
        {name: _number(name, flags[name]) for name in names if name in flags} for names in (_RATES, _SIZES)
    )
    if cell.max_num_seqs:
        sizes["max_num_seqs"] = cell.max_num_seqs
    speed = _number("speed", flags["speed"]) if "speed" in flags else cell.speed
    kinds = {name: timing_from_flags(name, speed, rates, sizes) for name in {*(cell.hardware or [None])}}
    return [kinds[cell.hardware_of(index)] for index in range(cell.server_count)]


def emulated_capacity_rps(cell: CellSpec, lengths: Lengths) -> float:
    return sum(timing.capacity_rps(*lengths) for timing in timings_of(cell))


def _number(name: str, text: str) -> float:
    try:
        value = int(text) if name in _SIZES else float(text)
    except ValueError:
        value = -1
    if not (0 < value < 1e15 or (name, value) == ("cache_tokens", 0)):
        raise UserError(f"--{name.replace('_', '-')} in a cell's `args` takes a number above 0, not {text!r}")
    return value
