"""The `events` of a testbed file: what happens to the demand, or to the fleet, while the load runs.

An event has a time and one key that names its kind. Times count from the first arrival that is measured.
"""

from typing import Annotated

from msgspec import Meta, Struct

from loadgen.plan import MAX_FACTOR, MAX_RATE_RPS


class Burst(Struct, frozen=True):
    """The demand that arrives at a cell is multiplied."""

    cell: str
    factor: Annotated[float, Meta(ge=0, le=MAX_FACTOR)]


class Spikes(Struct, frozen=True):
    """More requests arrive, all at one instant, again and again."""

    every_s: Annotated[float, Meta(ge=0.001)]
    requests: Annotated[int, Meta(ge=1, le=MAX_RATE_RPS)]
    cell: str | None = None  # None: every origin, by its weight.


class ServerFault(Struct, frozen=True, kw_only=True):
    cell: str
    servers: Annotated[int, Meta(ge=1)] | None = None  # The cell's first so many. None: all.

    def strikes(self, cell: str, index: int) -> bool:
        return cell == self.cell and (self.servers is None or index < self.servers)


class Outage(ServerFault, frozen=True):
    """Servers are killed, and started again when it ends."""


class Slow(ServerFault, frozen=True, kw_only=True):
    factor: Annotated[float, Meta(ge=1, le=MAX_FACTOR)]  # Every step takes this many times as long.


class Errors(ServerFault, frozen=True, kw_only=True):
    fraction: Annotated[float, Meta(gt=0, le=1)] = 1.0  # Of requests, answered at once with a 500.


class Cut(Struct, frozen=True):
    """Nothing passes between two cells, and neither is told."""

    cells: tuple[str, ...]


Action = Burst | Spikes | Outage | Slow | Errors | Cut
KINDS = ("burst", "spikes", "outage", "slow", "errors", "cut")


class Event(Struct, frozen=True, kw_only=True):
    at_s: Annotated[float, Meta(ge=0)]
    for_s: Annotated[float, Meta(gt=0)] | None = None  # None: until the last arrival.
    burst: Burst | None = None
    spikes: Spikes | None = None
    outage: Outage | None = None
    slow: Slow | None = None
    errors: Errors | None = None
    cut: Cut | None = None

    def __post_init__(self) -> None:
        if sum(getattr(self, kind) is not None for kind in KINDS) != 1:
            raise ValueError(f"an event has exactly one of these keys: {', '.join(KINDS)}")

    @property
    def kind(self) -> str:
        return next(kind for kind in KINDS if getattr(self, kind) is not None)

    @property
    def action(self) -> Action:
        action: Action = getattr(self, self.kind)
        return action

    def length_s(self, duration_s: float) -> float:
        """In a load that lasts `duration_s`."""
        return self.for_s or duration_s - self.at_s

    @property
    def label(self) -> str:
        match self.action:
            case Burst(cell, factor):
                return f"demand × {factor:g} at {cell}"
            case Spikes(every_s, requests, cell):
                return f"spikes of {requests:,} every {every_s:g} s" + (f" at {cell}" if cell else "")
            case Outage() as fault:
                return f"outage of {_victims(fault)}"
            case Slow(factor=factor) as fault:
                return f"{_victims(fault)} {factor:g} times slower"
            case Errors(fraction=fraction) as fault:
                return f"{100 * fraction:g}% errors from {_victims(fault)}"
            case Cut(cells):
                return f"link cut between {' and '.join(cells)}"


def _victims(fault: ServerFault) -> str:
    if fault.servers is None:
        return fault.cell
    return f"{fault.servers} server{'s' * (fault.servers > 1)} in {fault.cell}"
