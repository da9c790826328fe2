"""Flow routing: gradient descent on the share of requests that each cell gets (paper, equation 2).

    x ← project(x − η·δt·c),    η = κ / (c̄ · (mean rtt + δt + ā))

c̄ and ā are the cost and the base latency, averaged by x. Dividing by c̄ frees the step of the cost's unit.
The second factor is how long a change takes to show in the probes: step faster, and the shares oscillate.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from router.core.root.simplex import project

_COST_CLIP = 4  # Times c̄, so that one overloaded cell cannot make a huge step.


class Arc(NamedTuple):
    cell: str
    servers: int
    cost: float
    rtt_s: float
    base_s: float


def step(shares: Mapping[str, float], arcs: Sequence[Arc], elapsed_s: float, gain: float) -> dict[str, float]:
    """The next shares, over the cells of `arcs`. A cell that is new to them starts by its size."""
    servers = sum(arc.servers for arc in arcs)
    x = [shares.get(arc.cell, arc.servers / servers) for arc in arcs]
    total = sum(x)
    x = [share / total for share in x] if total else [arc.servers / servers for arc in arcs]

    mean_cost = sum(share * arc.cost for share, arc in zip(x, arcs, strict=True))
    if mean_cost > 0:  # An idle fleet costs nothing by RIF, and there is no direction to move in.
        base_s = sum(share * arc.base_s for share, arc in zip(x, arcs, strict=True))
        rtt_s = sum(arc.rtt_s for arc in arcs) / len(arcs)
        rate = gain * elapsed_s / (rtt_s + elapsed_s + base_s)
        costs = (min(arc.cost / mean_cost, _COST_CLIP) for arc in arcs)
        x = project([share - rate * cost for share, cost in zip(x, costs, strict=True)])
    return {arc.cell: share for arc, share in zip(arcs, x, strict=True)}
