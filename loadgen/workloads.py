"""What is asked of a fleet: sessions, as times and lengths, with no text and no I/O.

A workload is an endless stream of sessions in order of arrival, fixed by its seed. A lone request is a
session of one turn. Locust turns the lengths into words; anything else may use them as they are.
"""

import heapq
import itertools
import math
import statistics
from collections.abc import Callable, Iterable, Iterator, Sequence
from random import Random
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from loadgen.arrivals import poisson


class Turn(Struct, frozen=True):
    prompt_tokens: int  # Only what this turn adds to the conversation.
    output_tokens: int
    think_s: float = 0.0  # The pause after the previous reply.


class Prefix(Struct, frozen=True):
    """A system prompt. Sessions that name the same one begin with the same words."""

    name: str
    tokens: int


class Block(NamedTuple):
    """A stretch of a traced prompt. Two prompts with the same key are the same up to the end of it."""

    key: int
    tokens: int


class Session(Struct, frozen=True):
    start_s: float
    origin: int
    workload: str
    turns: tuple[Turn, ...]
    prefix: Prefix | None = None
    session_id: str | None = None  # Sent as x-session-id.
    blocks: tuple[Block, ...] = ()  # How the first turn's prompt begins. They count in its `prompt_tokens`.


class Lengths(NamedTuple):
    prompt_tokens: float
    output_tokens: float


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

SHORTEST = Turn(prompt_tokens=4, output_tokens=2)  # Enough to differ from others, and to time a token.

# A chat template adds tokens, and a word is only about one.
TEMPLATE_TOKENS = 48
TEMPLATE_TOKENS_PER_TURN = 16
USABLE_CONTEXT = 0.9

Source = Callable[[float, Sequence[float], float, Random], Iterator[Session]]


def sessions(
    workload: str, rate_rps: float, weights: Sequence[float], scale: float = 1.0, seed: int = 0
) -> Iterator[Session]:
    """The workload's sessions for ever. The rate counts requests, so a conversation counts once a turn."""
    return _SOURCES[workload](rate_rps, weights, scale, Random(seed))


def mean_lengths(workload: str, scale: float = 1.0) -> Lengths:
    """The mean request, with the whole of its prompt, cached or not."""
    earlier_turns = statistics.mean(turn for turns in CHAT_TURNS for turn in range(turns))
    chat_tokens = SYSTEM_TOKENS + earlier_turns * sum(CHAT_TURN) + CHAT_TURN.prompt_tokens
    chat = Lengths(chat_tokens, CHAT_TURN.output_tokens)
    hot = Lengths(HOT_PREFIX_TOKENS + CHAT_TURN.prompt_tokens, CHAT_TURN.output_tokens)
    boulders = MIXED_DECK.count("boulder") / len(MIXED_DECK)
    mix = {
        "sand": [(1.0, SAND)],
        "boulder": [(1.0, BOULDER)],
        "mixed": [(1 - boulders, SAND), (boulders, BOULDER)],
        "chat": [(1.0, chat)],
        "hot": [(1 - HOT_SHARE, chat), (HOT_SHARE, hot)],
    }[workload]
    return Lengths(
        scale * sum(share * mean.prompt_tokens for share, mean in mix),
        scale * sum(share * mean.output_tokens for share, mean in mix),
    )


def clipped(session: Session, max_model_len: int) -> Session:
    """Shrinks a session whose last turn would overflow the context, keeping its proportions."""
    room = int(USABLE_CONTEXT * max_model_len) - TEMPLATE_TOKENS
    prefix = session.prefix
    if prefix:
        # The bound is the same for every session, so that they still share the whole prefix.
        prefix = replace(prefix, tokens=max(1, min(prefix.tokens, room // 2)))
        room -= prefix.tokens
    floor = SHORTEST.prompt_tokens + SHORTEST.output_tokens + TEMPLATE_TOKENS_PER_TURN
    turns = session.turns[: max(1, room // floor)]
    wanted = sum(turn.prompt_tokens + turn.output_tokens for turn in turns)
    factor = (room - floor * len(turns)) / wanted
    if factor < 1:
        turns = tuple(
            rounded_turn(t.prompt_tokens * factor, t.output_tokens * factor, t.think_s) for t in turns
        )
    blocks = tuple(_within(session.blocks, turns[0].prompt_tokens))
    return replace(session, prefix=prefix, turns=turns, blocks=blocks)


def merged(*streams: Iterable[Session]) -> Iterator[Session]:
    return iter(heapq.merge(*streams, key=_start_s))


def _within(blocks: Sequence[Block], tokens: int) -> Iterator[Block]:
    for block in blocks:
        if tokens <= 0:
            return
        yield Block(block.key, min(block.tokens, tokens))
        tokens -= block.tokens


def _shifted_gamma(rng: Random) -> float:
    """A factor with mean 1: never under 0.1, and over 3 once in a hundred.

    It is 0.1 + Gamma(2, 0.45), drawn as the sum of two exponentials, which is five times as quick.
    """
    return 0.1 - 0.45 * math.log((1 - rng.random()) * (1 - rng.random()))


def rounded_turn(prompt_tokens: float, output_tokens: float, think_s: float = 0.0) -> Turn:
    return Turn(
        max(SHORTEST.prompt_tokens, round(prompt_tokens)),
        max(SHORTEST.output_tokens, round(output_tokens)),
        think_s,
    )


def _draw_turn(mean: Lengths, scale: float, rng: Random, think_s: float = 0.0) -> Turn:
    prompt_tokens = mean.prompt_tokens * scale * _shifted_gamma(rng)
    return rounded_turn(prompt_tokens, mean.output_tokens * scale * _shifted_gamma(rng), think_s)


def _lone_requests(deck: Sequence[str]) -> Source:
    """Kinds are dealt from a shuffled deck, so that even a short run has its share of boulders."""

    def source(rate_rps: float, weights: Sequence[float], scale: float, rng: Random) -> Iterator[Session]:
        deals = (rng.sample(deck, len(deck)) for _ in itertools.count())
        kinds = itertools.chain.from_iterable(deals) if len(deck) > 1 else itertools.cycle(deck)
        for (at_s, origin), kind in zip(poisson(rate_rps, weights, rng), kinds, strict=True):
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
    return merged(sorted(under_way, key=_start_s), itertools.chain([session], conversations))


def _conversation(start_s: float, origin: int, scale: float, rng: Random) -> Session:
    pauses_s = [0.0] + [THINK_S * _shifted_gamma(rng) for _ in range(rng.choice(CHAT_TURNS) - 1)]
    turns = tuple(_draw_turn(CHAT_TURN, scale, rng, think_s) for think_s in pauses_s)
    return Session(
        start_s,
        origin,
        "chat",
        turns,
        _prefix(f"system {rng.randrange(SYSTEM_PROMPTS)}", SYSTEM_TOKENS * scale),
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
    prefix = _prefix("hot", HOT_PREFIX_TOKENS * scale)
    hot = (
        Session(at_s, origin, "hot", (_draw_turn(CHAT_TURN, scale, rng),), prefix, session_id="hot")
        for at_s, _ in poisson(rate_rps * HOT_SHARE, weights, rng)
    )
    return merged(_chat(rate_rps * (1 - HOT_SHARE), weights, scale, rng), hot)


def _prefix(name: str, tokens: float) -> Prefix:
    return Prefix(name, max(SHORTEST.prompt_tokens, round(tokens)))


def _start_s(session: Session) -> float:
    return session.start_s


_SOURCES: dict[str, Source] = {
    "sand": _lone_requests(["sand"]),
    "boulder": _lone_requests(["boulder"]),
    "mixed": _lone_requests(MIXED_DECK),
    "chat": _chat,
    "hot": _hot,
}
WORKLOADS = tuple(_SOURCES)
