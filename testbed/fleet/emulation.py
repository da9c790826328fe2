"""What a testbed file's emulated servers will do, known without starting one."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

from loadgen.workloads import Lengths
from servers.timing import Timing
from testbed.errors import UserError
from testbed.fleet.spec import CellSpec

_RATES = ("speed", "decode_rate", "batch_rate", "prefill_rate")
_SIZES = ("max_num_seqs", "max_num_batched_tokens", "cache_tokens")


def timing_of(cell: CellSpec) -> Timing:
    """As `dlb server` makes it of the cell's settings and its `args`."""
    words = " ".join(cell.args).replace("=", " ").split()
    flags = {flag[2:].replace("-", "_"): value for flag, value in pairwise(words) if flag.startswith("--")}
    given: dict[str, Any] = {
        "speed": cell.speed or 1,
        "max_num_seqs": cell.max_num_seqs or Timing().max_num_seqs,
    }
    given |= {name: _number(name, value) for name, value in flags.items() if name in _RATES + _SIZES}
    speed = given.pop("speed")
    return replace(Timing(), **given).faster(speed)


def emulated_capacity_rps(timing: Timing, lengths: Lengths) -> float:
    """What one server completes a second, with a full batch and no cache hits."""
    batch = timing.max_num_seqs
    return batch / (
        lengths.output_tokens * timing.step_s(batch) + batch * lengths.prompt_tokens / timing.prefill_rate
    )


def _number(name: str, text: str) -> float:
    try:
        value = float(text) if name in _RATES else int(text)
    except ValueError:
        value = -1
    if not (0 < value < 1e15 or (name, value) == ("cache_tokens", 0)):
        raise UserError(f"--{name.replace('_', '-')} in a cell's `args` takes a number above 0, not {text!r}")
    return value
