"""What a testbed's events make of its fleet at each moment. Live fleets and the simulator both follow it.

A condition is worked out afresh from the events in force, so those that overlap need no special care: a
server is down while any outage holds it, and its slowdowns multiply.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from testbed.fleet.events import Event
from testbed.fleet.spec import TestbedSpec


@dataclass(frozen=True)
class Harm:
    """The state of one server."""

    down: bool = False
    slowdown: float = 1.0
    error_fraction: float = 0.0


@dataclass(frozen=True)
class Condition:
    harmed: dict[tuple[str, int], Harm] = field(default_factory=dict)  # By cell, and place in it.
    cuts: frozenset[frozenset[str]] = frozenset()

    def of(self, server: tuple[str, int]) -> Harm:
        return self.harmed.get(server, Harm())


def conditions(spec: TestbedSpec) -> list[tuple[float, Condition]]:
    """Each time at which the fleet's condition changes, and what it is from then on."""
    spans = [(e.at_s, e.at_s + e.length_s(spec.load.duration_s), e) for e in spec.events]
    changes, before = [], Condition()
    for at_s in sorted({edge_s for start_s, end_s, _ in spans for edge_s in (start_s, end_s)}):
        now = _condition(spec, [event for start_s, end_s, event in spans if start_s <= at_s < end_s])
        if now != before:
            changes.append((at_s, before := now))
    return changes


def _condition(spec: TestbedSpec, events: Sequence[Event]) -> Condition:
    servers = [(name, index) for name, cell in spec.cells.items() for index in range(cell.server_count)]
    return Condition(
        {server: harm for server in servers if (harm := _harm(events, *server)) != Harm()},
        frozenset(frozenset(event.cut.cells) for event in events if event.cut),
    )


def _harm(events: Sequence[Event], cell: str, index: int) -> Harm:
    spared = math.prod(1 - e.errors.fraction for e in events if e.errors and e.errors.strikes(cell, index))
    return Harm(
        down=any(e.outage and e.outage.strikes(cell, index) for e in events),
        slowdown=math.prod(e.slow.factor for e in events if e.slow and e.slow.strikes(cell, index)),
        error_fraction=1 - spared,
    )
