"""Cores in a known state, with no network between them."""

from random import Random

from router.core.catalog import Card
from router.core.effects import Compute, SendProbe
from router.core.leaf.router import Leaf
from router.core.messages import PoolReport, Report
from router.core.model.latency import Estimate, LatencyModel
from router.core.root.router import Destination, Root
from router.core.settings import Settings

CARDS = (Card("m"),)


def leaf_with(servers, seed=0, **settings):
    leaf = Leaf(0, "home", Settings(**settings), Random(seed))
    leaf.configure(0, leaf.settings, [f"s{index}" for index in range(servers)])
    for server in leaf.members.servers.values():
        leaf.members.on_models(0, server, CARDS)
        leaf.members.on_alive(0, server)
    poll(leaf, 1)
    return leaf


def root_with(cells, seed=0, **settings):
    root = Root(0, "home", Settings(**settings), Random(seed))
    root.configure(0, root.settings, {name: Destination([name]) for name in cells})
    return root


def report(root, now, name, rtt_s=0.0, base_s=None, **pool):
    """Has the root probe a cell, and hear of this load. With `base_s`, the cell has a well-founded model."""
    cell = root.cells[name]
    probe = cell.probe(now - rtt_s, cell.leaves[name])
    estimate = base_s and Estimate(LatencyModel(base_s, 4, 1), 0.001 * base_s, weight=100, samples=100)
    pools = (PoolReport("m", cards=CARDS, estimate=estimate, **{"servers": 1, "token_s": 1e-4} | pool),)
    root.on_report(now, cell, cell.leaves[name], Report(probe=probe.id, cell=name, pools=pools, full=True))
    root.endpoints["m"].review(now)


def poll(router, now):
    """Polls it, with no replica to tell and no leaf to ask. Returns the addresses that it would probe."""
    effects = [*router.poll(now)]
    for effect in effects:
        if isinstance(effect, Compute):
            effect.done(effect.work())
    return [effect.url for effect in effects if isinstance(effect, SendProbe)]
