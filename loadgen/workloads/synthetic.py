"""Small workloads that suit any server: the paper's sand and boulders, conversations, and a hot session."""

import itertools
import math
import statistics
from collections.abc import Iterator, Sequence
from operator import attrgetter
from random import Random

from msgspec.structs import replace

from loadgen.arrivals import poisson
from loadgen.sessions import Lengths, Session, Turn, merged, rounded_prefix, rounded_turn
from loadgen.workloads.workload import Source, Workload, dealt

SAND = Lengths(120, 30)
BOULDER = Lengths(1200, 300)
MIXED_DECK = ("boulder",) + ("sand",) * 9

CHAT_TURN = Lengths(80, 80)
CHAT_TURNS = range(3, 8)
SYSTEM_PROMPTS = 4
SYSTEM_TOKENS = 400
THINK_S = 2.0
LONGEST_CHAT_S = 40.0  # Of think time alone; six pauses exceed it less than once in a million.

HOT_SHARE = 0.5
HOT_PREFIX_TOKENS = 800


def _shifted_gamma(rng: Random) -> float:
    """A factor with mean 1: never under 0.1, and over 3 once in a hundred.

    It is 0.1 + Gamma(2, 0.45), drawn as the sum of two exponentials, which is five times as quick.
    """
    return 0.1 - 0.45 * math.log((1 - rng.random()) * (1 - rng.random()))


def _draw_turn(mean: Lengths, scale: float, rng: Random, think_s: float = 0.0) -> Turn:
    prompt_tokens = mean.prompt_tokens * scale * _shifted_gamma(rng)
    return rounded_turn(prompt_tokens, mean.output_tokens * scale * _shifted_gamma(rng), think_s)


def _lone_requests(deck: Sequence[str]) -> Source:
    def source(rate_rps: float, weights: Sequence[float], scale: float, rng: Random) -> Iterator[Session]:
        for (at_s, origin), kind in zip(poisson(rate_rps, weights, rng), dealt(deck, rng), strict=True):
            turn = _draw_turn(BOULDER if kind == "boulder" else SAND, scale, rng)
            yield Session(at_s, origin, kind, (turn,))

    return source


def _chat(rate_rps: float, weights: Sequence[float], scale: float, rng: Random) -> Iterator[Session]:
    """Some conversations are under way at time zero. Without them the rate would take a while to build."""
    arrivals = poisson(rate_rps / statistics.mean(CHAT_TURNS), weights, rng, start_s=-LONGEST_CHAT_S)
    conversations = (_conversation(at_s, origin, scale, rng) for at_s, origin in arrivals)
    under_way = []
    while (session := next(conversations)).start_s < 0:
        if rest := _from_time_zero(session):
            under_way.append(rest)
    return merged(sorted(under_way, key=attrgetter("start_s")), itertools.chain([session], conversations))


def _conversation(start_s: float, origin: int, scale: float, rng: Random) -> Session:
    pauses_s = [0.0] + [THINK_S * _shifted_gamma(rng) for _ in range(rng.choice(CHAT_TURNS) - 1)]
    turns = tuple(_draw_turn(CHAT_TURN, scale, rng, think_s) for think_s in pauses_s)
    return Session(
        start_s,
        origin,
        "chat",
        turns,
        rounded_prefix(f"system {rng.randrange(SYSTEM_PROMPTS)}", SYSTEM_TOKENS * scale),
    )


def _from_time_zero(session: Session) -> Session | None:
    at_s = session.start_s
    for index, turn in enumerate(session.turns):
        at_s += turn.think_s
        if at_s >= 0:
            return replace(
                session, start_s=at_s, turns=(replace(turn, think_s=0.0), *session.turns[index + 1 :])
            )
    return None


def _hot(rate_rps: float, weights: Sequence[float], scale: float, rng: Random) -> Iterator[Session]:
    """Chat, and one session at the busiest origin that asks about one long document without waiting."""
    origin = weights.index(max(weights))
    prefix = rounded_prefix("hot", HOT_PREFIX_TOKENS * scale)
    hot = (
        Session(at_s, origin, "hot", (_draw_turn(CHAT_TURN, scale, rng),), prefix, session_id="hot")
        for at_s, _ in poisson(rate_rps * HOT_SHARE, weights, rng)
    )
    return merged(_chat(rate_rps * (1 - HOT_SHARE), weights, scale, rng), hot)


def _mean_chat() -> Lengths:
    earlier_turns = statistics.mean(turn for turns in CHAT_TURNS for turn in range(turns))
    prompt_tokens = SYSTEM_TOKENS + earlier_turns * sum(CHAT_TURN) + CHAT_TURN.prompt_tokens
    return Lengths(prompt_tokens, CHAT_TURN.output_tokens)


_BOULDERS = MIXED_DECK.count("boulder") / len(MIXED_DECK)
_MEAN_HOT = Lengths(HOT_PREFIX_TOKENS + CHAT_TURN.prompt_tokens, CHAT_TURN.output_tokens)

SYNTHETIC = {
    "sand": Workload(_lone_requests(["sand"]), {"sand": (1, SAND)}),
    "boulder": Workload(_lone_requests(["boulder"]), {"boulder": (1, BOULDER)}),
    "mixed": Workload(
        _lone_requests(MIXED_DECK), {"sand": (1 - _BOULDERS, SAND), "boulder": (_BOULDERS, BOULDER)}
    ),
    "chat": Workload(_chat, {"chat": (1, _mean_chat())}),
    "hot": Workload(_hot, {"chat": (1 - HOT_SHARE, _mean_chat()), "hot": (HOT_SHARE, _MEAN_HOT)}),
}
