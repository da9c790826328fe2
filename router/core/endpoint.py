"""How a root chooses a cell for one model (paper, sections 3.2 and 3.5)."""

from collections.abc import Sequence
from random import Random

from router.core import flow
from router.core.affinity import Home
from router.core.aversion import Aversion
from router.core.cell import Target
from router.core.latency import PRIOR, LatencyModel, believed, pooled
from router.core.liveness import Health
from router.core.policy import COSTS, FLOW_POLICIES, Policy, in_force
from router.core.settings import Settings

_TRUSTED_SAMPLES = 20
_REVIEW_INTERVAL_S = 0.25
_MAX_FLOW_STEP_S = 0.25  # After a stall, the costs say nothing about the time that was missed.
_SHARE_HALF_LIFE_S = 5.0

# Modelled costs this close are within the models' noise, so the load decides between them. Round trips
# are measured, not modelled, so a cell that is really further away never counts as tied.
_COST_TIE = 0.1
_RTT_TIE = 0.01


class Endpoint:
    def __init__(self, now: float, name: str, origin: str, settings: Settings) -> None:
        self.name = name
        self.settings = settings
        self.targets: list[Target] = []
        self.policy = Policy.DISCRETE_RIF  # The one in force.
        self.trusted = False
        self.models: dict[str, LatencyModel] = {}  # By cell, like the next two.
        self.flow: dict[str, float] = {}
        self.traffic: dict[str, float] = {}  # Recent requests, for operators to see.
        self.aversion = Aversion(now)
        self._origin = origin
        self._reviewed_at = self._stepped_at = now

    def review(self, now: float) -> None:
        """Takes in what changes slowly: the latency models, and so the policy in force."""
        estimates = [target.report.estimate for target in self.targets if target.report.estimate]
        self.trusted = self.trusted or sum(estimate.samples for estimate in estimates) >= _TRUSTED_SAMPLES
        fleet = pooled(estimates)
        self.models = {target.name: believed(target.report.estimate, fleet) for target in self.targets}

        ready = self._ready()
        rtt_s = sum(target.cell.rtt.seconds for target in ready) / (len(ready) or 1)
        chosen = self.settings.policy_for(self.name)
        self.policy = in_force(chosen, self.policy, trusted=self.trusted, rtt_s=rtt_s, base_s=fleet.base_s)
        if self.policy not in FLOW_POLICIES:
            self.flow = {}

        keep = 0.5 ** ((now - self._reviewed_at) / _SHARE_HALF_LIFE_S)
        self.traffic = {cell: keep * count for cell, count in self.traffic.items() if cell in self.models}
        self._reviewed_at = now

    def refresh(self, now: float) -> None:
        if now - self._reviewed_at >= _REVIEW_INTERVAL_S:
            self.review(now)
        self.aversion.update(now, self._ready())

    def tick(self, now: float) -> None:
        self.refresh(now)
        if self.policy in FLOW_POLICIES and (ready := self._ready()):
            elapsed_s = min(now - self._stepped_at, _MAX_FLOW_STEP_S)
            # When `auto` turns to flow routing, it starts from where the traffic has been going.
            start = self.flow or (self.shares() if self.trusted else {})
            self.flow = flow.step(start, [*map(self._arc, ready)], elapsed_s, self.settings.tuning.flow_step)
        self._stepped_at = now

    def choose(self, candidates: Sequence[Target], home: Home | None, rng: Random) -> Target:
        candidates = self.aversion.sift(candidates, rng)
        if len(candidates) == 1:
            target = candidates[0]
        else:
            target = (home and self._stay(candidates, home)) or self._by_policy(candidates, rng)
        self.traffic[target.name] = self.traffic.get(target.name, 0) + 1
        return target

    def shares(self) -> dict[str, float]:
        total = sum(self.traffic.values())
        return {cell: self.traffic.get(cell, 0) / total for cell in self.models} if total else {}

    def cost(self, target: Target) -> float:
        """Flow routing allows for late news with its small step, and discrete routing by counting."""
        count_unseen = self.settings.tuning.count_unseen and self.policy not in FLOW_POLICIES
        load = target.load(count_unseen=count_unseen)
        return COSTS[self.policy].of(self.models.get(target.name, PRIOR), load, target.cell.rtt.seconds)

    def _stay(self, candidates: Sequence[Target], home: Home) -> Target | None:
        """The home cell, if the request would end sooner there. In seconds, whatever the policy."""
        stay = next((target for target in candidates if target.name == home.place), None)
        if stay is None or self.settings.tuning.always_sticky:
            return stay
        elsewhere_s = min(self._latency_s(target) for target in candidates if target is not stay)
        return stay if self._latency_s(stay) - home.tokens * stay.report.token_s < elsewhere_s else None

    def _by_policy(self, candidates: Sequence[Target], rng: Random) -> Target:
        if self.policy is Policy.RANDOM:
            return rng.choices(candidates, [target.report.servers or 1 for target in candidates])[0]
        if self.policy is Policy.LOCAL:
            for target in candidates:
                if target.name == self._origin:
                    return target
        if self.flow:
            weights = [self.flow.get(target.name, 0) for target in candidates]
            if sum(weights) > 0:
                return rng.choices(candidates, weights)[0]
        return self._cheapest(candidates, rng)

    def _cheapest(self, candidates: Sequence[Target], rng: Random) -> Target:
        costs = [self.cost(target) for target in candidates]
        least = min(costs)
        if COSTS[self.policy].is_modelled:
            rtt_s = candidates[costs.index(least)].cell.rtt.seconds
            cost_limit, rtt_limit_s = least + _COST_TIE * (least - rtt_s), rtt_s + _RTT_TIE * least
            candidates = [
                target
                for target, cost in zip(candidates, costs, strict=True)
                if cost <= cost_limit and target.cell.rtt.seconds <= rtt_limit_s
            ]
            costs = [target.load(count_unseen=self.settings.tuning.count_unseen) for target in candidates]
            least = min(costs)
        return rng.choice([target for target, cost in zip(candidates, costs, strict=True) if cost == least])

    def _latency_s(self, target: Target) -> float:
        model = self.models.get(target.name, PRIOR)
        return model.latency_s(target.load(count_unseen=True)) + target.cell.rtt.seconds

    def _arc(self, target: Target) -> flow.Arc:
        base_s = self.models.get(target.name, PRIOR).base_s
        return flow.Arc(
            target.name, target.report.servers, self.cost(target), target.cell.rtt.seconds, base_s
        )

    def _ready(self) -> list[Target]:
        return [t for t in self.targets if t.report.servers and t.cell.health <= Health.DRAINING]
