"""Workloads of the size that GPU fleets serve, where prompts are long and KV memory is what runs out."""

import itertools
import math
import statistics
from collections.abc import Iterator, Sequence
from random import Random
from typing import NamedTuple

from loadgen.arrivals import poisson
from loadgen.sessions import Lengths, Session, Turn, merged, rounded_prefix, rounded_turn
from loadgen.workloads.workload import Workload, dealt

LONGEST_PROMPT = 100_000


class LogNormal(NamedTuple):
    median: float
    sigma: float  # Of the logarithm.
    most: float = LONGEST_PROMPT

    def draw(self, rng: Random) -> float:
        return min(self.median * math.exp(rng.gauss(0, self.sigma)), self.most)

    @property
    def mean(self) -> float:
        below, cut = statistics.NormalDist().cdf, math.log(self.most / self.median) / self.sigma
        return self.median * math.exp(self.sigma**2 / 2) * below(cut - self.sigma) + self.most * below(-cut)


DOCUMENTS = 220
DOCUMENT_TOKENS = 6_000
ZIPF_EXPONENT = 0.6
QUESTION = LogNormal(150, 0.8, LONGEST_PROMPT - DOCUMENT_TOKENS)
ANSWER = LogNormal(150, 0.7)

PROMPTS = {"short": LogNormal(330, 0.8), "long": LogNormal(18_000, 0.6)}
LONG_SHORT_DECK = ("long",) + ("short",) * 9
REPLY = LogNormal(150, 0.8)

AGENTS = 3
AGENT_SYSTEM_TOKENS = 6_000
AGENT_TURNS = range(4, 37)
TOOL_OUTPUT = LogNormal(670, 1.2, 20_000)
TOOL_S = LogNormal(1.3, 1.0)
AGENT_REPLY = LogNormal(150, 0.9)

FLOOD = {"flood-chat": (1 / 6, Lengths(280, 128)), "flood-batch": (5 / 6, Lengths(4_000, 256))}
FLOOD_FROM_S = {"flood-chat": 0.0, "flood-batch": 10.0}


def _documents(rate_rps: float, weights: Sequence[float], scale: float, rng: Random) -> Iterator[Session]:
    """Questions on more documents than one server can cache."""
    popularity = list(itertools.accumulate(rank**-ZIPF_EXPONENT for rank in range(1, DOCUMENTS + 1)))
    documents = [rounded_prefix(f"document {index}", scale * DOCUMENT_TOKENS) for index in range(DOCUMENTS)]
    for at_s, origin in poisson(rate_rps, weights, rng):
        (document,) = rng.choices(documents, cum_weights=popularity)
        turn = rounded_turn(scale * QUESTION.draw(rng), scale * ANSWER.draw(rng))
        yield Session(at_s, origin, "documents", (turn,), document)


def _long_short(rate_rps: float, weights: Sequence[float], scale: float, rng: Random) -> Iterator[Session]:
    """Each long prompt stalls the short ones that share its server."""
    for (at_s, origin), kind in zip(
        poisson(rate_rps, weights, rng), dealt(LONG_SHORT_DECK, rng), strict=True
    ):
        turn = rounded_turn(scale * PROMPTS[kind].draw(rng), scale * REPLY.draw(rng))
        yield Session(at_s, origin, kind, (turn,))


def _agent(rate_rps: float, weights: Sequence[float], scale: float, rng: Random) -> Iterator[Session]:
    """None is under way at time zero, since their long prompts would all meet cold caches at once."""
    for at_s, origin in poisson(rate_rps / statistics.mean(AGENT_TURNS), weights, rng):
        system = rounded_prefix(f"agent {rng.randrange(AGENTS)}", scale * AGENT_SYSTEM_TOKENS)
        yield Session(at_s, origin, "agent", tuple(_agent_turns(scale, rng)), system)


def _agent_turns(scale: float, rng: Random) -> Iterator[Turn]:
    context = float(AGENT_SYSTEM_TOKENS)
    for index in range(rng.choice(AGENT_TURNS)):
        added, reply = TOOL_OUTPUT.draw(rng), AGENT_REPLY.draw(rng)
        context += added + reply
        if context > LONGEST_PROMPT:
            return
        yield rounded_turn(scale * added, scale * reply, TOOL_S.draw(rng) if index else 0.0)


def _flood(rate_rps: float, weights: Sequence[float], scale: float, rng: Random) -> Iterator[Session]:
    """People who wait, and then a batch job that does not."""

    def part(name: str) -> Iterator[Session]:
        share, lengths = FLOOD[name]
        turn = rounded_turn(scale * lengths.prompt_tokens, scale * lengths.output_tokens)
        for at_s, origin in poisson(share * rate_rps, weights, rng, FLOOD_FROM_S[name]):
            yield Session(at_s, origin, name, (turn,))

    return merged(*map(part, FLOOD))


def _mean_agent_turn() -> Lengths:
    earlier_turns = statistics.mean(turn for turns in AGENT_TURNS for turn in range(turns))
    history = earlier_turns * (TOOL_OUTPUT.mean + AGENT_REPLY.mean)
    return Lengths(AGENT_SYSTEM_TOKENS + history + TOOL_OUTPUT.mean, AGENT_REPLY.mean)


PRODUCTION = {
    "documents": Workload(
        _documents, {"documents": (1, Lengths(DOCUMENT_TOKENS + QUESTION.mean, ANSWER.mean))}
    ),
    "long-short": Workload(
        _long_short,
        {
            kind: (LONG_SHORT_DECK.count(kind) / len(LONG_SHORT_DECK), Lengths(prompt.mean, REPLY.mean))
            for kind, prompt in PROMPTS.items()
        },
    ),
    "agent": Workload(_agent, {"agent": (1, _mean_agent_turn())}),
    "flood": Workload(_flood, FLOOD, {"flood-batch": "flex"}, max(FLOOD_FROM_S.values())),
}
