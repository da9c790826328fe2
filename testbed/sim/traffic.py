"""What clients send: a scenario's sessions, and each one's prompt as caches and routers would know it."""

from collections.abc import Iterable, Iterator
from itertools import takewhile

from msgspec.structs import replace

from loadgen.schedule import schedule
from loadgen.sessions import Block, Session, clipped, merged
from loadgen.workloads import sessions
from router.protocol.keys import Keys, Piece, make_keys, name_key
from servers.kv_memory import Run
from testbed.fleet.events import Event
from testbed.sim.fleet import MODEL
from testbed.sim.scenario import Scenario

_SEEDS_PER_RUN = 2**20  # Each burst has a seed of its own, which no other run has.


def arrivals(scenario: Scenario, seed: int, given: Iterable[Session] | None = None) -> Iterator[Session]:
    """The given sessions, or else the scenario's workload, and in either case its bursts."""
    if given is None and scenario.plan:
        cells = [scenario.index(origin.name) for origin in scenario.plan.origins]
        given = (replace(s, origin=cells[s.origin]) for s in schedule(replace(scenario.plan, seed=seed)))
    elif given is None:
        weights = [cell.demand_rps for cell in scenario.cells]
        given = sessions(scenario.workload, scenario.demand_rps, weights, scenario.scale, seed)
    events = () if scenario.plan else scenario.events
    bursts = [
        _burst(scenario, e, (seed + 1) * _SEEDS_PER_RUN + index) for index, e in enumerate(events) if e.burst
    ]
    stream = merged(given, *bursts) if bursts else iter(given)
    # As the load generator does, with the context that the servers list.
    context = min((timing.max_model_len for timing in scenario.timings), default=None)
    return (clipped(session, context) for session in stream) if context else stream


def _burst(scenario: Scenario, event: Event, seed: int) -> Iterator[Session]:
    """Those of a drawn scenario, which only add, and never overlap."""
    assert event.burst
    origin, length_s = scenario.index(event.burst.cell), event.length_s(scenario.duration_s)
    extra_rps = (event.burst.factor - 1) * scenario.cells[origin].demand_rps
    extra = sessions(scenario.workload, extra_rps, [1], scenario.scale, seed)
    for session in takewhile(lambda session: session.start_s < length_s, extra):
        yield replace(session, start_s=event.at_s + session.start_s, origin=origin)


class Transcript:
    """A conversation so far. It has no words: a byte stands for each token."""

    def __init__(self, session: Session, serial: int) -> None:
        self.tokens = self._added = 0
        self._session, self._own_key = session, name_key(f"conversation {serial}")
        self.stretches: list[Block] = []
        self._pieces: list[Piece] = []
        if prefix := session.prefix:
            self._add(Block(name_key(prefix.name), prefix.tokens), ends_message=True)
        for block in session.blocks:
            self._add(block, ends_message=False)
        self._traced_tokens = sum(block.tokens for block in session.blocks)

    def ask(self, tokens: int) -> None:
        """The first question's length counts the blocks that it begins with."""
        self.say(max(tokens - self._traced_tokens, 0))
        self._traced_tokens = 0

    def say(self, tokens: int) -> None:
        self._add(self._next_stretch(tokens), ends_message=True)

    def withdraw(self) -> None:
        """Takes back the last question, which got no answer."""
        self._pieces.pop()
        self.tokens -= self.stretches.pop().tokens

    def keys(self) -> Keys:
        return make_keys(self._pieces, model=MODEL, salt="", session=self._session.session_id or "")

    def runs(self, output_tokens: int, block_tokens: int) -> list[Run]:
        """A server's blocks for the prompt and its reply. Each belongs to the stretch in which it ends."""
        runs, end, blocks = [], 0, 0
        for key, tokens in *self.stretches, self._next_stretch(output_tokens):
            end += tokens
            if length := end // block_tokens - blocks:
                runs.append((key, length))
                blocks += length
        return runs

    def _next_stretch(self, tokens: int) -> Block:
        return Block(self._own_key ^ self._added, tokens)

    def _add(self, stretch: Block, *, ends_message: bool) -> None:
        key, tokens = stretch
        self.stretches.append(stretch)
        self._pieces.append(Piece((key.to_bytes(8) * (tokens // 8 + 1))[:tokens], tokens, ends_message))
        self.tokens += tokens
        self._added += 1
