"""How a root chooses a cell for one model (paper, sections 3.2 and 3.5)."""

from bisect import bisect
from collections.abc import Sequence
from itertools import accumulate
from random import Random

from router.core.affinity import Home, miss_cost_s
from router.core.aversion import Aversion
from router.core.demand import Demand, Option
from router.core.liveness import Health
from router.core.model.latency import PRIOR, LatencyModel, believed, pooled
from router.core.model.sizes import Sizes
from router.core.policy import COSTS, FLOW_POLICIES, CostCache, Policy, in_force
from router.core.request import Request
from router.core.root import flow, mnlb
from router.core.root.cell import RemotePool
from router.core.root.traffic import Traffic
from router.core.settings import Settings

_BY_SERVERS = frozenset({Policy.RANDOM, Policy.MNLB})  # The second only until it has a plan.

_TRUSTED_SAMPLES = 20
_REVIEW_INTERVAL_S = 0.25
_MAX_FLOW_STEP_S = 0.25  # After a stall, the costs say nothing about the time that was missed.

# Modelled costs this close are within the models' noise, so the load decides between them. Round trips
# are measured, not modelled, so a cell that is really further away never counts as tied.
_COST_TIE = 0.1
_RTT_TIE = 0.01

# A model learns only from the traffic that it attracts (paper, section 6). So each root keeps moving its
# belief in a knee a little, and a cell that looks slow and stands nearly idle gets an occasional request.
_DITHER = 0.05
_SLOW = 1.25  # Times the fastest cell's base latency.
_IDLE = 0.1  # Of the knee.
_EXPLORE_EVERY = 100


class Endpoint:
    def __init__(self, now: float, name: str, origin: str, settings: Settings, rng: Random) -> None:
        self.name = name
        self.settings = settings
        self.pools: list[RemotePool] = []
        self.live: list[RemotePool] = []  # Those with servers, behind a leaf that answers.
        self.ready: list[RemotePool] = []  # And that is not draining.
        self.policy = Policy.DISCRETE_RIF  # The one in force.
        self.trusted = False
        self.models: dict[str, LatencyModel] = {}  # By cell, like the next.
        self.flow: dict[str, float] = {}
        self.planner = mnlb.Planner(now)
        self.traffic = Traffic()
        self.aversion = Aversion(now)
        self._origin, self._rng = origin, rng
        self._cost_caches: dict[RemotePool, CostCache] = {}
        self._sizes = Sizes()
        self._sized = False
        self._starved: list[RemotePool] = []
        self._choices = 0
        self._reviewed_at = self._stepped_at = now

    def recount(self) -> None:
        self.live = [t for t in self.pools if t.report.servers and t.cell.health <= Health.DRAINING]
        self.ready = [pool for pool in self.live if pool.cell.health is Health.READY]

    def review(self, now: float) -> None:
        """Takes in what changes slowly: the latency models, and so the policy in force."""
        self.recount()
        estimates = [pool.report.estimate for pool in self.pools if pool.report.estimate]
        self.trusted = self.trusted or sum(estimate.samples for estimate in estimates) >= _TRUSTED_SAMPLES
        fleet = pooled(estimates)
        self.models = {pool.name: believed(pool.report.estimate, fleet) for pool in self.pools}

        rtt_s = sum(pool.cell.rtt.seconds for pool in self.live) / (len(self.live) or 1)
        chosen = self.settings.policy_for(self.name)
        self.policy = in_force(chosen, self.policy, trusted=self.trusted, rtt_s=rtt_s, base_s=fleet.base_s)
        self._sized = chosen is Policy.AUTO and self.trusted
        self._sizes.review()
        if self.policy not in FLOW_POLICIES:
            self.flow = {}
        if self.policy is not Policy.MNLB:
            self.planner.forget()
        self._renew_costs()
        self.traffic.decay(now - self._reviewed_at, self.models)
        self._reviewed_at = now

    def refresh(self, now: float) -> None:
        if now - self._reviewed_at >= _REVIEW_INTERVAL_S:
            self.review(now)
        self.aversion.update(now, self.live)

    def tick(self, now: float) -> None:
        self.refresh(now)
        if self.policy in FLOW_POLICIES and self.live:
            tuning = self.settings.tuning
            elapsed_s = min(now - self._stepped_at, max(_MAX_FLOW_STEP_S, tuning.probe_interval_s))
            # When `auto` turns to flow routing, it starts from where the traffic has been going.
            start = self.flow or (self.shares() if self.trusted else {})
            self.flow = flow.step(start, [*map(self._arc, self.live)], elapsed_s, tuning.flow_step)
        self._stepped_at = now

    def size_of(self, request: Request) -> float:
        return self._sizes.of(request) if self._sized else 1.0

    def choose(self, candidates: Sequence[RemotePool], home: Home | None, size: float) -> RemotePool:
        candidates = self.aversion.sift(candidates, self._rng)
        if len(candidates) == 1:
            pool = candidates[0]
        else:
            stay = home and self._stay(candidates, home, size)
            pool = stay or self._explore(candidates) or self._by_policy(candidates, size)
        self.traffic.count(pool.name)
        return pool

    def learn(self, request: Request, pool: RemotePool, load: float, latency_s: float) -> None:
        """A request that met this load has ended well."""
        if self._sized and (model := self.models.get(pool.name)):
            served_s = max(latency_s - pool.cell.rtt.seconds, 0)
            self._sizes.record(request, served_s / model.latency_s(load))

    def shares(self) -> dict[str, float]:
        return self.traffic.shares(self.models)

    def cost(self, pool: RemotePool) -> float:
        """Flow routing allows for late news with its small step, and discrete routing by counting."""
        count_unseen = self.settings.tuning.count_unseen and self.policy not in FLOW_POLICIES
        load = pool.load if count_unseen else pool.probed_load
        return self._cost_caches[pool].cost(load, pool.cell.rtt.seconds)

    def demand(self, root: str, serial: int) -> Demand:
        """For `mnlb`. Where the operator has stated no capacity, it is the rate that the model tends to."""
        options = []
        for pool in self.live:
            model, report = self.models[pool.name], pool.report
            capacity_rps = report.capacity_rps or report.servers * model.knee / model.base_s
            options.append(Option(pool.name, pool.cell.rtt.seconds, capacity_rps))
        rate_rps = self.traffic.rate_rps
        return Demand(root, self.name, serial, self._origin, rate_rps, tuple(options))

    def on_plan(self, shares: dict[str, float]) -> None:
        if self.policy is Policy.MNLB:  # It may have changed while the program was being solved.
            self.planner.shares = shares

    def _renew_costs(self) -> None:
        cost, uniform = COSTS[self.policy], self._rng.uniform
        self._cost_caches = {
            pool: CostCache(cost, self.models[pool.name].stretched(1 + uniform(-_DITHER, _DITHER)))
            for pool in self.pools
        }
        slow_s = _SLOW * min((self.models[pool.name].base_s for pool in self.ready), default=0)
        self._starved = [
            pool
            for pool in (self.ready if cost.is_modelled else ())
            if (model := self.models[pool.name]).base_s > slow_s and pool.load < _IDLE * model.knee
        ]

    def _stay(self, candidates: Sequence[RemotePool], home: Home, size: float) -> RemotePool | None:
        """The home cell, if the request would end sooner there. In seconds, whatever the policy."""
        stay = next((pool for pool in candidates if pool.name == home.place), None)
        if stay is None or self.settings.tuning.always_sticky:
            return stay
        elsewhere_s = min(self._latency_s(pool, size) for pool in candidates if pool is not stay)
        miss_s = miss_cost_s(home.tokens * stay.report.token_s, min(pool.load for pool in candidates))
        return stay if self._latency_s(stay, size) < elsewhere_s + miss_s else None

    def _explore(self, candidates: Sequence[RemotePool]) -> RemotePool | None:
        if not self._starved:
            return None
        self._choices += 1
        if self._choices % _EXPLORE_EVERY:
            return None
        pool = self._rng.choice(self._starved)
        return pool if pool in candidates else None

    def _by_policy(self, candidates: Sequence[RemotePool], size: float) -> RemotePool:
        if shares := self.flow or self.planner.shares:
            if pool := self._draw(candidates, [shares.get(pool.name, 0) for pool in candidates]):
                return pool
        elif self.policy in _BY_SERVERS:
            return self._draw(candidates, [t.report.servers or 1 for t in candidates]) or candidates[0]
        elif self.policy is Policy.LOCAL:
            for pool in candidates:
                if pool.name == self._origin:
                    return pool
        return self._cheapest(candidates, size)

    def _draw(self, candidates: Sequence[RemotePool], weights: Sequence[float]) -> RemotePool | None:
        sums = [*accumulate(weights)]
        index = bisect(sums, self._rng.random() * sums[-1])
        return candidates[index] if index < len(candidates) else None

    def _cheapest(self, candidates: Sequence[RemotePool], size: float) -> RemotePool:
        """A request's size scales what it costs to serve. Dividing the round trip by it is the same."""
        count_unseen, cost_caches = self.settings.tuning.count_unseen, self._cost_caches
        loads = [pool.load if count_unseen else pool.probed_load for pool in candidates]
        tied: Sequence[int] = range(len(loads))
        if COSTS[self.policy].is_modelled:
            rtts_s = [pool.cell.rtt.seconds / size for pool in candidates]
            costs = [cost_caches[candidates[i]][loads[i]] + rtts_s[i] for i in tied]
            least = min(costs)
            rtt_s = rtts_s[costs.index(least)]
            cost_limit, rtt_limit_s = least + _COST_TIE * (least - rtt_s), rtt_s + _RTT_TIE * least
            tied = [i for i in tied if costs[i] <= cost_limit and rtts_s[i] <= rtt_limit_s]
        if len(tied) > 1:
            least = min([loads[i] for i in tied])
            tied = [i for i in tied if loads[i] == least]
        return candidates[tied[0] if len(tied) == 1 else self._rng.choice(tied)]

    def _latency_s(self, pool: RemotePool, size: float) -> float:
        model = self.models.get(pool.name, PRIOR)
        return size * model.latency_s(pool.load) + pool.cell.rtt.seconds

    def _arc(self, pool: RemotePool) -> flow.Arc:
        base_s = self.models[pool.name].base_s
        return flow.Arc(pool.name, pool.report.servers, self.cost(pool), pool.cell.rtt.seconds, base_s)
