"""Where one request may go at a leaf, which of those servers have room for it, and which is best."""

from bisect import bisect_left
from collections.abc import Mapping, Sequence

from router.core.context import ContextNeed
from router.core.leaf.choice import least, least_loaded, quote, stays
from router.core.leaf.pool import Pool, sample
from router.core.leaf.queue.lane import LaneKey
from router.core.leaf.queue.room import Headroom, has_room
from router.core.leaf.router import Leaf
from router.core.leaf.server import Server
from router.core.liveness import Health
from router.core.load import COLD, IDLE, Load, Reuse
from router.core.policy import Policy
from router.core.price import price
from router.core.priority import Priority
from router.core.record import Choice, Option, Rule
from router.core.request import Request


class Placement:
    tried: tuple[Server, ...] = ()
    choice = Choice()  # The grounds of the latest.

    def __init__(self, leaf: Leaf, request: Request) -> None:
        self._leaf, self.request = leaf, request
        self._pool = pool = leaf.members.use(request.model)
        self.job = pool.stats.forecast.job(request)
        self.context = ContextNeed(request, self.job)
        self.lookup = pool.look_up(leaf.index, request.keys) if request.keys else None
        self._pin = leaf.pins.get(request.follows)
        policy = leaf.settings.policy_for(request.model)
        self._priced = policy is Policy.AUTO if request.priced is None else request.priced

    @property
    def pool(self) -> Pool:
        """Models are sorted into pools again when servers change, which a request may outlast."""
        return self._leaf.members.pools.get(self.request.model, self._pool)

    @property
    def lane_key(self) -> LaneKey:
        request, pool, need = self.request, self.pool, self.context
        fit = (pool, bisect_left(pool.limits, need.tokens), need.too_short) if len(pool.limits) > 1 else None
        restriction = self._pin and self._pin.place, self.tried, request.fallback, fit
        return LaneKey(request.model, request.priority, request.tenant, restriction)

    @property
    def may_be_held(self) -> bool:
        request, leaf = self.request, self._leaf
        hold = leaf.hold_overrides.get(request.origin, leaf.settings.queue.hold)
        return request.timed and (self._priced or request.priority is Priority.LOW if hold is None else hold)

    def candidates(self) -> Sequence[Server]:
        """One that is down is never tried."""
        pool = self.pool
        if pool.group.ready and not self.tried and not self._pin and len(pool.limits) == 1:
            return pool.group.ready
        servers = [s for s in pool.group.servers if not self._pin or s.name == self._pin.place]
        # An error now is better than a hang, so a silent server is only for when all are silent.
        hopeless = not self.request.fallback and all(server.health > Health.DRAINING for server in servers)
        usable = (Health.SILENT,) if hopeless else (Health.READY, Health.DRAINING)
        left = self.context.sift(
            [s for s in servers if s.health in usable and s not in self.tried], pool.context_of
        )
        best = min((server.health for server in left), default=None)
        return [server for server in left if server.health is best]

    def choose(self, candidates: Sequence[Server], choices: int) -> Server:
        """By the policy, whether or not it has room."""
        leaf, pool, lookup = self._leaf, self.pool, self.lookup
        servers, home = sample(candidates, choices, leaf.rng), self._home_among(candidates)
        if home and leaf.settings.tuning.always_sticky:
            return self._by(Rule.AFFINITY, home, servers)
        if self._priced:
            servers = [*servers, home] if home and home not in servers else servers
            options = quote(pool, servers, self.job, lookup, self._urgency, len(leaf.replicas))
            return self._cheapest(servers, options)
        if home and lookup and stays(pool, home, servers, self.job, lookup):
            return self._by(Rule.AFFINITY, home, servers)
        return self._by(Rule.LOAD, least_loaded(pool, servers, leaf.rng), servers)

    def prefer(
        self,
        servers: Sequence[Server],
        roomy: Sequence[Server],
        plans: Mapping[Server, Load],
        passed_s: float,
    ) -> Server:
        """For a request that waits. `plans` is what those ahead of it are waiting to send.

        It cannot know how long a full server will stay so. It passes up room elsewhere, which it has done for
        `passed_s`, only until that has cost as much as it hoped to save.
        """
        leaf, choices = self._leaf, self._leaf.settings.tuning.choices
        home = self._home_among(self.candidates())
        if home and leaf.settings.tuning.always_sticky:
            return self._by(Rule.AFFINITY, home, [home])
        if not self._priced:
            return self.choose(roomy or servers, choices)
        # Spare capacity is not left idle for the sake of a price.
        full = () if roomy and self.request.priority is Priority.LOW else sample(servers, choices, leaf.rng)
        weighed = [*dict.fromkeys([*sample(roomy, choices, leaf.rng), *full, *filter(None, [home])])]
        return self._cheapest(weighed, self._quote(weighed, roomy, plans, passed_s))

    def open_among(self, servers: Sequence[Server], headroom: Headroom) -> list[Server]:
        """Those where the smallest of requests would fit."""
        return self._with_room(servers, headroom, IDLE)

    def fitting_among(self, servers: Sequence[Server], headroom: Headroom) -> list[Server]:
        return self._with_room(servers, headroom, None if self.lookup else self.load_at(None))

    def fits(self, server: Server, headroom: Headroom, rivals: int = 0) -> bool:
        """Once so many others like it have gone there."""
        return not (server.load.rif or rivals) or bool(self._with_room([server], headroom, None, rivals))

    def load_at(self, server: Server | None) -> Load:
        """What it would add to a server, or else to its home."""
        job, lookup, steps = self.job, self.lookup, self.pool.stats.steps
        cache = server.cache if server else lookup.home if lookup else None
        if lookup is None or cache is None:
            return steps.pool.load_of(job, 0)
        shared = cache.held(lookup.keys) / (lookup.tokens or 1)
        return steps.pool.load_of(job, job.prompt * lookup.worth(cache), job.prompt * shared)

    @property
    def _urgency(self) -> float:
        return self._leaf.settings.objective_for(self.request.model).urgency

    def _with_room(
        self, servers: Sequence[Server], headroom: Headroom, same: Load | None, rivals: int = 0
    ) -> list[Server]:
        """`same` is what the request would add, if that is the same at every server."""
        job, leaves, costs, found = self.job, len(self._leaf.replicas), self.pool.stats.steps.costs, []
        is_low = self.request.priority is Priority.LOW
        for server in servers:
            load, own = server.expected(job, leaves), same or self.load_at(server)
            if server.has_outside_load and not is_low:
                load = load.plus(server.outside, -1)  # That waits for nobody, so it would take all the room.
            if rivals:
                load = load.plus(own, rivals)
            if has_room(server, costs(server.name), load, own, headroom):
                found.append(server)
        return found

    def _cheapest(self, servers: Sequence[Server], options: list[Option]) -> Server:
        self.choice = Choice.among(Rule.PRICE, options)
        return least(servers, [option.price_s or 0.0 for option in options], self._leaf.rng)

    def _by(self, rule: Rule, chosen: Server, servers: Sequence[Server]) -> Server:
        self.choice = Choice.among(rule, [Option(server.name, server.load.rif) for server in servers])
        return chosen

    def _quote(
        self,
        servers: Sequence[Server],
        roomy: Sequence[Server],
        plans: Mapping[Server, Load],
        passed_s: float,
    ) -> list[Option]:
        job, lookup, stats, urgency = self.job, self.lookup, self.pool.stats, self._urgency
        leaves, usual_output, options = len(self._leaf.replicas), stats.forecast.usual.output, []
        for server in servers:
            reuse = lookup.reuse(server.cache) if lookup else COLD
            load, costs = server.expected(job, leaves), stats.steps.costs(server.name)
            if server in plans:
                load = load.plus(plans[server])
            if not load.rif:  # To spare the caches is no reason to wait beside an idle server.
                reuse = Reuse(reuse.cached)
            # The step costs may not show the wait for a slot, since the leaf keeps requests from meeting it.
            slot_s = server.slots.wait(load.rif) * usual_output * costs.base_s
            price_s = price(costs, load, server.memory_tokens, job, reuse, urgency) + urgency * slot_s
            regret = 0 if server in roomy else urgency * passed_s
            options.append(Option(server.name, server.load.rif, price_s + regret, reuse.cached))
        return options

    def _home_among(self, candidates: Sequence[Server]) -> Server | None:
        mirror = self.lookup.home if self.lookup else None
        server = None if mirror is None else self._leaf.members.servers.get(mirror.place.name)
        if server is None:
            return None
        if candidates is (group := self.pool.group).ready:  # Spares a search through a large cell.
            return server if server.health is Health.READY and group in server.groups else None
        return server if server in candidates else None
