"""What a testbed's events make of its fleet at each moment. Live fleets and the simulator both follow it.

A condition is worked out afresh from the events in force, so those that overlap need no special care: a
server is down while any outage holds it, and its slowdowns multiply.
"""

import math
from collections.abc import Mapping, Sequence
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
    servers = {name: cell.server_count for name, cell in spec.cells.items()}
    return changes(spec.events, spec.load.duration_s, servers)


def changes(
    events: Sequence[Event], duration_s: float, servers: Mapping[str, int]
) -> list[tuple[float, Condition]]:
    """The same, for a fleet with so many servers in each cell."""
    found, before = [], Condition()
    for at_s, in_force in spans(events, duration_s):
        if (now := condition(in_force, servers)) != before:
            found.append((at_s, before := now))
    return found


def spans(events: Sequence[Event], duration_s: float) -> list[tuple[float, list[Event]]]:
    """Each time at which an event begins or ends, and those that are in force from then on."""
    times = [(event.at_s, event.at_s + event.length_s(duration_s), event) for event in events]
    edges_s = sorted({edge_s for start_s, end_s, _ in times for edge_s in (start_s, end_s)})
    return [(at_s, [event for start_s, end_s, event in times if start_s <= at_s < end_s]) for at_s in edges_s]


def condition(events: Sequence[Event], servers: Mapping[str, int]) -> Condition:
    places = [(name, index) for name, count in servers.items() for index in range(count)]
    return Condition(
        {server: harm for server in places if (harm := _harm(events, *server)) != Harm()},
        frozenset(frozenset(event.cut.cells) for event in events if event.cut),
    )


def _harm(events: Sequence[Event], cell: str, index: int) -> Harm:
    spared = math.prod(1 - e.errors.fraction for e in events if e.errors and e.errors.strikes(cell, index))
    return Harm(
        down=any(e.outage and e.outage.strikes(cell, index) for e in events),
        slowdown=math.prod(e.slow.factor for e in events if e.slow and e.slow.strikes(cell, index)),
        error_fraction=1 - spared,
    )
