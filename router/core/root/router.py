"""A root router's state: the cells that it may use, and an endpoint for each model that they offer.

Residency holds by construction. A root is only ever told of the cells that it may route to, and it uses an
address only after a reply from there has named the cell that it expected.
"""

import math
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import partial
from itertools import islice
from random import Random
from typing import NamedTuple

from router.core.cache.mirror import Mirror
from router.core.catalog import Card, merged
from router.core.demand import Board
from router.core.effects import Compute, Effect, SendProbe
from router.core.liveness import Health
from router.core.messages import Relayed, Report, RootGossip, Sent
from router.core.policy import Policy
from router.core.root.cell import Cell, LeafAddress
from router.core.root.endpoint import Endpoint
from router.core.root.mnlb import POST_INTERVAL_S, Program, solve
from router.core.root.override import Overrides
from router.core.router import BUSY_S, MAX_NEWS, Router, take_all
from router.core.settings import PolicyOverride, Settings

_ACTIVE_S = 10.0  # An endpoint with no request for this long is not ticked.
_CELLS_PER_TICK = 16  # In a larger fleet the cells take turns to be probed, so the cost stops growing.


class Destination(NamedTuple):
    """A cell that a root may route to."""

    urls: Collection[str]
    gateway: bool = False
    drained: bool = False


class Root(Router[RootGossip]):
    def __init__(self, now: float, cell: str, settings: Settings, rng: Random) -> None:
        super().__init__(now, cell, settings, rng)
        self.cells: dict[str, Cell] = {}
        self.endpoints: dict[str, Endpoint] = {}
        self.overrides = Overrides()
        self._cards: dict[str, Card] = {}
        self._configured, self._in_force = settings, self.overrides.current(now)
        self._used_at: dict[str, float] = {}
        self._relayed: deque[tuple[Report, float]] = deque(maxlen=MAX_NEWS)
        self._board = Board()
        self._rota: deque[Cell] = deque()
        self._posts = 0
        self._ticked_at = self._posted_at = now
        self._own_work_at = now

    @property
    def cards(self) -> Mapping[str, Card]:
        return self._cards

    @property
    def models(self) -> Collection[str]:
        return self.endpoints

    @property
    def ready(self) -> bool:
        """Whether it knows where to send something. A cell's fault must not take its roots away too."""
        return bool(self.endpoints)

    @property
    def hold_override(self) -> bool | None:
        return self._in_force.hold if self._in_force else None

    def configure(self, now: float, settings: Settings, destinations: Mapping[str, Destination]) -> None:
        self._configured = settings
        self.cells = {name: self.cells.get(name) or Cell(name, self.cell) for name in destinations}
        self._rota = deque(self.cells.values())
        for name, destination in destinations.items():
            cell = self.cells[name]
            cell.gateway, cell.drained = destination.gateway, destination.drained
            cell.list_leaves(now, destination.urls)
            cell.refresh(now, settings.tuning)
        self._settle(now)

    def override(self, now: float, override: PolicyOverride) -> None:
        self.overrides.give(now, override, self.replicas.id)
        self._settle(now)
        self._gossiped_at = -math.inf  # So that gossip is due.

    def use(self, now: float, model: str) -> Endpoint:
        """The endpoint for a new request, brought up to date if it was idle."""
        endpoint = self.endpoints[model]
        if model not in self._used_at:
            endpoint.tick(now)
        endpoint.arrivals.add(now)
        self._used_at[model] = self._own_work_at = now
        self.busy_until = now + BUSY_S
        return endpoint

    def on_report(self, now: float, cell: Cell, leaf: LeafAddress, report: Report) -> None:
        probed_at = cell.on_answer(now, leaf, report)
        if probed_at is None or leaf.health is not Health.READY or report.prefers_another:
            self._refresh(now, [cell])
        if probed_at is None:
            return
        self._apply(now, report, probed_at)
        if len(self.replicas) > 1:
            self._relayed.append((report, probed_at))

    def on_listing(self, now: float, cell: Cell, report: Report, asked_at: float) -> None:
        """A full report that was asked for outside the probes, after the leaf had listed its models again."""
        if report.cell == cell.name:
            self._apply(now, report, asked_at, is_look_up=True)

    def on_dialing(self, now: float, leaf: LeafAddress) -> None:
        leaf.liveness.asked(now)

    def on_unreachable(self, now: float, cell: Cell, leaf: LeafAddress, *, vanished: bool = False) -> None:
        leaf.liveness.refused(vanished=vanished)
        self._refresh(now, [cell])

    def gossip(self, now: float) -> RootGossip | None:
        if not self._relayed and not self._gossip_due(now):
            return None
        reports = tuple(Relayed(report, now - probed_at) for report, probed_at in take_all(self._relayed))
        busy = now - self._own_work_at < BUSY_S
        return RootGossip(
            **self._envelope(now), busy=busy, reports=reports, override=self.overrides.news(now)
        )

    def forget(self, sender: str) -> None:
        super().forget(sender)
        self.overrides.forget(sender)

    def _advance(self, now: float) -> Iterator[Effect]:
        self._expire_replicas(now)
        if self.overrides.current(now) is not self._in_force:
            self._settle(now)
        self._refresh(now, self.cells.values())
        roots = len(self.replicas)
        for cell in self.cells.values():
            cell.roots = roots
        self._used_at = {
            model: at
            for model, at in self._used_at.items()
            if now - at < _ACTIVE_S and model in self.endpoints
        }
        for model in self._used_at:
            self.endpoints[model].tick(now)
        yield from self._probes(now)
        yield from self._programs(now)

    def _excuse(self, now: float, late_s: float) -> None:
        for cell in self.cells.values():
            for leaf in cell.leaves.values():
                leaf.liveness.excuse(now, late_s)

    def _probes(self, now: float) -> list[SendProbe]:
        """None, unless it is this root's turn."""
        since, self._ticked_at = self._ticked_at, now
        if len(self.replicas) > 1 and not self.replicas.had_turn(since, now, self.poll_interval_s(now)):
            return []
        due = [*islice(self._rota, _CELLS_PER_TICK)]
        self._rota.rotate(-len(due))
        return [SendProbe(leaf.url, cell.probe(now, leaf)) for cell in due for leaf in cell.leaves_to_probe()]

    def _programs(self, now: float) -> list[Compute]:
        """Posts the demand of the endpoints under `mnlb`, and returns their programs if any are due."""
        if now - self._posted_at < POST_INTERVAL_S:
            return []
        self._posted_at, self._posts = now, self._posts + 1
        endpoints = [
            e for e in self.endpoints.values() if e.policy is Policy.MNLB and e.name in self._used_at
        ]
        own = {e: e.demand(self.replicas.id, self._posts) for e in endpoints if e.live}
        for cell in self.cells.values():
            cell.demands = tuple(own.values())
        others = [demand for demand in self._board.read(now) if demand.root != self.replicas.id]
        programs = {
            endpoint: Program(demand, tuple(other for other in others if other.model == endpoint.name))
            for endpoint, demand in own.items()
            if endpoint.planner.is_due(now)
        }
        return [Compute(e, partial(solve, program), e.on_plan) for e, program in programs.items()]

    def _write(self, now: float, sent: Sent) -> None:
        if (cache := self._cache(sent.place, sent.model)) is not None:
            self.index.note(now, sent, cache)

    def _cache(self, cell: str, model: str) -> Mirror | None:
        """A root of an earlier release names no model, which matters only if there are several."""
        endpoint = self.endpoints.get(model or next(iter(self.endpoints), ""))
        return endpoint.caches.get(cell) if endpoint else None

    def _take_gossip(self, now: float, gossip: RootGossip, *, newcomer: bool) -> None:
        if gossip.busy:  # It relies on our turns too.
            self.busy_until = now + BUSY_S
        self.overrides.hear(now, gossip.sender, gossip.override)
        if self.overrides.current(now) is not self._in_force:
            self._settle(now)
        for relayed in gossip.reports:
            self._apply(now, relayed.report, now - relayed.age_s)

    def _refresh(self, now: float, cells: Iterable[Cell]) -> None:
        if [cell for cell in cells if cell.refresh(now, self.settings.tuning)]:
            for endpoint in self.endpoints.values():
                endpoint.recount()

    def _apply(self, now: float, report: Report, probed_at: float, *, is_look_up: bool = False) -> None:
        if report.demands:
            self._board.post(now, report.demands)
        cell = self.cells.get(report.cell)
        if cell and cell.apply(now, report, probed_at, is_look_up=is_look_up):
            self._list_endpoints(now)
        for sent in report.sent:
            if (cache := self._cache(report.cell, sent.model)) is not None and not cache.has_all(sent.keys):
                self.index.write(now, sent.keys, cache)

    def _settle(self, now: float) -> None:
        """Puts in force the fleet file's settings, under the operator's override if there is one."""
        self._in_force = self.overrides.current(now)
        self.settings = self._in_force.over(self._configured) if self._in_force else self._configured
        self.sides.configure(self.settings.endpoints)
        self._list_endpoints(now)

    def _list_endpoints(self, now: float) -> None:
        for endpoint in self.endpoints.values():
            endpoint.pools = []  # Also of one that is dropped: a request may still be holding it.
            endpoint.recount()
        listed: dict[str, Endpoint] = {}
        for cell in self.cells.values():
            for name, pool in cell.pools.items():
                if name not in listed:
                    known = self.endpoints.get(name)
                    listed[name] = known or Endpoint(
                        now, name, self.cell, self.settings, self.index, self.rng
                    )
                listed[name].pools.append(pool)
        self.endpoints = listed
        self.index.keep_only(
            lambda place: place.name in self.cells and place.model in self.cells[place.name].pools
        )
        self._cards = merged({card for cell in self.cells.values() for card in cell.cards.values()})
        for endpoint in listed.values():
            endpoint.settings = self.settings
            endpoint.review(now)
