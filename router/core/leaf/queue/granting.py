"""Gives waiting requests their servers.

In a round, requests choose in order, each as if those before it had gone where they chose. One whose choice
has room goes. One that would rather wait, as for its cache, keeps that server from all behind it, so a large
request is never starved by small ones. Nothing is kept from one round to the next.

A request waits for its cache only until waiting has cost as much as it hoped to save.
"""

from collections.abc import Collection
from operator import attrgetter
from random import Random

from router.core.leaf.pool import sample
from router.core.leaf.queue import room
from router.core.leaf.queue.lane import Claimant, Lane, Ticket
from router.core.leaf.queue.shares import Shares
from router.core.leaf.queue.waiting import Waiting
from router.core.leaf.server import Server
from router.core.load import IDLE, Load
from router.core.priority import Priority
from router.core.settings import QueueSettings
from router.protocol.refusal import Refusal

# These two bound a round's cost, however long the queue and however large the cell.
_MOST_PASSING = 24
_MOST_SERVERS = 64
_COURTESY_S = 0.1  # Room that is left for another leaf, and is not taken in this time, is of no use to it.


class _Outlook:
    """The servers that some lanes may use, as they stand. It is worked out once for all of those lanes."""

    def __init__(self, claimant: Claimant, waiting: Waiting, rng: Random) -> None:
        self.group = group = claimant.pool.group
        self.servers = sample(group.aversion.sift(claimant.candidates(), rng), _MOST_SERVERS, rng)
        self.first_rank, self.quiet = waiting.first_rank(group), waiting.quiet_callers(group)
        self._roomy: dict[room.Headroom, list[Server]] = {}

    def roomy(self, claimant: Claimant, headroom: room.Headroom, taken: Collection[Server]) -> list[Server]:
        if headroom not in self._roomy:
            self._roomy[headroom] = claimant.open_among([s for s in self.servers if s not in taken], headroom)
        return self._roomy[headroom]

    def on_taken(self, server: Server) -> None:
        """Most turns end so, and change nothing else, so no server need be looked at again."""
        self._roomy = {key: [s for s in roomy if s is not server] for key, roomy in self._roomy.items()}

    def on_sent(self) -> None:
        self._roomy.clear()


class _Line:
    """A lane in one round."""

    def __init__(self, lane: Lane, outlook: _Outlook, shares: Shares, settings: QueueSettings) -> None:
        self.lane, self.outlook, self._shares = lane, outlook, shares
        self.next: Ticket | None = None
        self._claimant, priority, tenant = lane.by_age[0].claimant, lane.key.priority, lane.key.tenant
        self._is_first = outlook.first_rank >= priority.rank
        self._when_busy = room.BACKLOGGED
        if priority is Priority.LOW:
            self._is_first, self._when_busy = False, room.spare(settings.low_priority_share)
        elif any(
            each.rank < priority.rank or (each is priority and who != tenant) for each, who in outlook.quiet
        ):
            self._when_busy = room.CONSIDERATE

    @property
    def precedence(self) -> tuple[int, float, tuple[float, int]]:
        assert self.next
        return self.lane.key.priority.rank, self._shares.count(self.lane.key.tenant), self.next.turn

    def openings(self, taken: Collection[Server]) -> tuple[list[Server], room.Headroom]:
        """The servers that have any for it, and what it must leave free there."""
        is_quiet = self._is_first and self._shares.is_quiet(self.lane.key.tenant)
        headroom = room.NONE if is_quiet else self._when_busy
        if headroom is room.CONSIDERATE and len(self.outlook.roomy(self._claimant, headroom, taken)) == 1:
            headroom = headroom._replace(slots=1)  # The cell's last slot is kept for the quiet.
        return self.outlook.roomy(self._claimant, headroom, taken), headroom


class Round:
    def __init__(
        self, now: float, waiting: Waiting, settings: QueueSettings, rng: Random, is_first_to_know: bool
    ) -> None:
        self._now, self._waiting, self._is_first_to_know = now, waiting, is_first_to_know
        self._outlooks: dict[object, _Outlook] = {}
        self._lines: list[_Line] = []
        self._plans: dict[Server, Load] = {}
        self._passing: set[Ticket] = set()
        for key, lane in waiting.lanes.items():
            claimant = lane.by_age[0].claimant
            if (place := (claimant.pool.group, key.restriction)) not in self._outlooks:
                self._outlooks[place] = _Outlook(claimant, waiting, rng)
            shares = waiting.shares(key.model, key.priority)
            self._lines.append(_Line(lane, self._outlooks[place], shares, settings))

    def run(self) -> None:
        if not self._has_openings(self._lines):
            for line in self._lines:
                line.lane.deferred_at = None
            return
        lines = [line for line in self._lines if line.outlook.servers and self._advance(line)]
        while len(self._passing) < _MOST_PASSING and self._has_openings(lines):
            line = min(lines, key=attrgetter("precedence"))
            if not (self._take_turn(line) and self._advance(line)):
                lines.remove(line)

    def _has_openings(self, lines: list[_Line]) -> bool:
        return any(line.openings(self._plans)[0] for line in lines)

    def _take_turn(self, line: _Line) -> bool:
        """Returns whether the lane's next request should have one too."""
        now, ticket, plans = self._now, line.next, self._plans
        assert ticket
        claimant, (roomy, headroom) = ticket.claimant, line.openings(plans)
        fitting = claimant.fitting_among(roomy, headroom)
        server = claimant.prefer(line.outlook.servers, fitting, plans, now - (ticket.passed_up_at or now))
        if roomy and server not in plans and (server in fitting or claimant.fits(server, headroom)):
            rivals = self._waiting.leaves_ahead(
                now, line.lane, line.outlook.group, by_far=self._is_first_to_know
            )
            if (
                rivals < len(roomy)
                or claimant.fits(server, headroom, rivals)
                or self._has_deferred(line.lane)
            ):
                line.lane.deferred_at = None
                self._waiting.send(now, ticket, server)
                for outlook in self._outlooks.values():
                    outlook.on_sent()
                return True
            roomy = []  # It is left for other leaves.
        elif fitting and server not in fitting:
            ticket.passed_up_at = ticket.passed_up_at or now
        plans[server] = plans.get(server, IDLE).plus(claimant.load_at(server))
        self._passing.add(ticket)
        for outlook in self._outlooks.values():
            outlook.on_taken(server)
        return any(each not in plans for each in roomy)

    def _has_deferred(self, lane: Lane) -> bool:
        lane.deferred_at = lane.deferred_at or self._now
        return self._now - lane.deferred_at >= _COURTESY_S

    def _advance(self, line: _Line) -> Ticket | None:
        deadline = self._waiting.deadline(self._now, line.lane.key)
        has_idle = bool(deadline) and any(
            not s.load.rif and s not in self._plans for s in line.outlook.servers
        )
        tickets = line.lane.in_order(self._now, deadline, has_idle_server=has_idle)
        line.next = next((ticket for ticket in tickets if ticket not in self._passing), None)
        return line.next


def let_go(now: float, waiting: Waiting) -> None:
    """The settings have changed, and may no longer hold all that waits."""
    for ticket in [ticket for lane in waiting.lanes.values() for ticket in lane.by_age]:
        if not ticket.claimant.may_be_held:
            waiting.send(now, ticket, None)


def clear_out(now: float, waiting: Waiting, settings: QueueSettings) -> None:
    """Ends the waits that have lasted too long, and those for servers that have all gone."""
    for lane in [*waiting.lanes.values()]:
        limit_s, tickets = settings.max_wait_s.get(lane.key.priority), lane.by_age
        while tickets and not tickets[0].claimant.candidates():
            waiting.send(now, tickets[0], None)
        while tickets and limit_s is not None and now - tickets[0].since >= limit_s:
            problem = f"No server had room within {limit_s:g} s, the limit for {lane.key.priority} priority."
            waiting.refuse(now, tickets[0], Refusal(429, "queue_timeout", problem, retry_after_s=limit_s))
