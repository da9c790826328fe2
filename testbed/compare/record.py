"""`comparison.json`: the settings, every finished run, and the results.

Users keep it, so fields may be added but never renamed or given another meaning.
"""

from pathlib import Path
from typing import Annotated, Literal, TypeVar

import msgspec
from msgspec import Meta, Struct, field

from testbed.errors import UserError
from testbed.run.readings import Mark
from testbed.slo import Verdict

VERSION = 1
COMPARISON_FILE = "comparison.json"

Stored = TypeVar("Stored", bound=Struct)
Figures = dict[str, float | None]  # By the name of a metric.
Standing = Literal["ahead", "behind", "level"]
Name = Annotated[str, Meta(pattern=r"^\w[\w.-]*$")]  # Of a folder beside the file, and so safe in a link.


class Settings(Struct, kw_only=True):
    policies: Annotated[
        list[str], Meta(min_length=1)
    ]  # Every contender: DLB's policies, and then the rivals.
    repeats: int
    warmup_s: float
    duration_s: Annotated[float, Meta(gt=0)]  # Of the measured part of a run.
    hold_p90_s: Annotated[float, Meta(gt=0)] | None = None  # Set in a search for capacity.
    events: list[Mark] = []  # Timed from the end of the warm-up.
    homes: dict[str, str] = {}  # The cell of each origin.
    facts: dict[str, str] = {}
    against: dict[str, str] = {}  # What each rival is.
    slo: dict[str, float] = {}  # Each objective's limit, in seconds.
    one_cell: bool = False  # No request has a choice of cell,
    alike: list[list[str]] = []  # and so the policies in each of these groups are one rule.
    caveats: list[str] = []  # How the contenders were not on equal terms.


class CpuPressure(Struct, frozen=True):
    """How one process fared for CPU, in shares of a run's length."""

    process: str
    running: float
    waiting: float  # It was ready to run, and had no core.


class Trial(Struct, kw_only=True):
    """One run."""

    policy: str
    repeat: int  # From 1. Runs of one repeat have the same seed.
    load: float = 1.0  # As a multiple of the testbed file's.
    rate_rps: float | None = None  # Before events. A trace has none.
    folder: Name
    cpu_pressure: CpuPressure | None = field(default=None, name="strain")  # Of the process that fared worst.
    shrunk_to: int | None = None  # With rivals: the context that some of its requests were shrunk to fit.
    warnings: list[str] = []
    figures: Figures = {}


class Estimate(Struct, frozen=True):
    """With its 95% confidence interval, if there were two repeats or more."""

    value: float
    low: float | None = None
    high: float | None = None


class Change(Estimate, frozen=True):
    """One policy's figure over another's, less 1: at -0.2 it is a fifth lower."""

    within_noise: bool = True


class Results(Struct, kw_only=True):
    answer: str = ""
    best: str | None = None
    winner: str | None = None  # The best, if its lead is beyond noise.
    standing: Standing | None = None  # DLB's, against the best of its rivals. Level is within noise.
    repeats: int = 0  # That every policy here finished. Only those count.
    warnings: list[str] = []
    policies: dict[str, dict[str, Estimate]] = {}  # Policy, then metric.
    changes: dict[str, dict[str, dict[str, Change]]] = {}  # Policy, the other policy, then metric.
    slo: dict[str, Verdict] = {}  # For each policy, of the measured requests of all those repeats together.


class Comparison(Struct, kw_only=True):
    version: int = VERSION
    started: str
    finished: bool = False
    emulated: bool = False
    results: Results = msgspec.field(default_factory=Results)
    settings: Settings
    versions: dict[str, str] = {}
    hardware: dict[str, str] = {}
    runs: list[Trial] = []


def read_comparison(folder: Path) -> Comparison:
    return read_versioned(folder / COMPARISON_FILE, Comparison, VERSION)


def read_versioned(path: Path, kind: type[Stored], known: int) -> Stored:
    try:
        content = path.read_bytes()
        wide = content.startswith((b"\xff\xfe", b"\xfe\xff"))
        document = msgspec.json.decode(content.decode("utf-16" if wide else "utf-8-sig"))
        version = document.get("version") if isinstance(document, dict) else None
        if version != known:
            raise UserError(f"{path}: this release reads version {known}, and the file's is {version!r}")
        return msgspec.convert(document, kind)
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}") from error
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise UserError(f"{path}: {error}") from error
