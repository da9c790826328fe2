"""What routers say to each other, as msgpack.

Unknown fields are ignored and new ones have defaults, so two releases can share a fleet during an upgrade.
`v` changes only if that ever has to break. Times are ages, never instants: no clocks are compared.
Every message may be lost, late or repeated.

One with a number out of bounds is dropped.
"""

import base64
from typing import Annotated, Literal, TypeVar

import msgspec
from msgspec import Meta, Struct, field

from router.core.catalog import Card
from router.core.demand import Demand
from router.core.load import IDLE, Load
from router.core.model.estimator import History
from router.core.model.forecast import Rates
from router.core.model.latency import Estimate
from router.core.model.step_fit import Observation
from router.core.model.steps import StepCosts
from router.core.priority import Priority
from router.core.request import Request
from router.core.settings import PolicyOverride
from router.core.tally import Outcomes
from router.protocol.bounds import Amount, Count, Fraction, Instant, Positive
from router.protocol.keys import Keys

T = TypeVar("T")
MAX_SHARE = 2**36  # Small enough that any sum of them is still a Count.
MAX_LANES = 256
MAX_HELD = 200_000
_Held = Annotated[tuple[int, ...], Meta(max_length=MAX_HELD)]  # The keys of requests' ids.
_Share = Annotated[int, Meta(ge=0, le=MAX_SHARE)]


class BadMessage(ValueError):
    pass


class Message(Struct, frozen=True, tag=True, kw_only=True):
    v: Literal[1] = 1


class Probe(Message, frozen=True, kw_only=True):
    id: Count
    full: bool = False
    demands: tuple[Demand, ...] = ()  # Only under `mnlb`, which is answered with those of every root.
    # It asks what the roots of other cells than this one have sent, in so long a time until now.
    origin: str = ""
    since_s: Amount = 0.0


class PoolReport(Struct, frozen=True, omit_defaults=True):
    """The load on the servers that offer some models."""

    name: str
    rif: Count = 0  # With what waits at the leaves, unless that is of low priority.
    servers: Count = 0
    error_rate: Fraction = 0.0
    estimate: Estimate | None = None
    token_s: Amount = 0.0  # Prefill time for each estimated token.
    capacity_rps: Amount = 0.0  # Of the healthy servers, if the operator has stated one.
    cards: tuple[Card, ...] = ()  # Only in a full report.
    # What a root prices a request from. A leaf of an earlier release gives none of it.
    load: Load = IDLE
    costs: StepCosts | None = None  # The usual server's, once some have been learned.
    memory_tokens: Count = 0  # This and the next are of the average server.
    cache_tokens: Count = 0
    rates: Rates = ()
    queued: Annotated[tuple[Load, ...], Meta(max_length=len(Priority))] = ()  # By rank. Not in `load`.
    context_tokens: Count = 0  # The longest that a healthy server takes, if each has said.
    # Only for operators to see.
    listed_servers: Count = 0  # With those that are not ready.
    outcomes: Outcomes | None = None  # At this leaf, from every origin. Only in a full report.
    saturation: Amount | None = None


class Sent(Struct, frozen=True, array_like=True):
    """A prompt has been used at a place: a server, or a cell."""

    keys: Keys
    place: str
    model: str = ""
    origin: str = ""  # The cell of the root that it came through, if it did.
    reply: Count = 0  # The tokens written after it, once it has ended.
    undone_after: Count | None = None  # It was not prefilled after all, past so many tokens.

    @property
    def is_new(self) -> bool:
        """Whether its request has just begun."""
        return not self.reply and self.undone_after is None


class Report(Message, frozen=True, kw_only=True):
    """A leaf's answer to a probe. Unless it is full it leaves out idle pools, so those cost nothing."""

    probe: Count
    cell: str
    pools: tuple[PoolReport, ...] = ()
    full: bool = False
    draining: bool = False
    partial: bool = False  # This leaf has yet to hear from its servers, or sees far fewer than another does.
    siblings: Count = 0  # Other leaves of the cell that live, see the servers and are not draining.
    held: _Held | None = None  # By the leaves that live. Only in a full report, and while one is missing.
    demands: tuple[Demand, ...] = ()
    sent: Annotated[tuple[Sent, ...], Meta(max_length=64)] = ()

    @property
    def prefers_another(self) -> bool:
        """Whether requests would do better at another leaf."""
        return self.draining or self.partial


class Stored(Struct, frozen=True, array_like=True):
    response: int
    model: str
    place: str
    tenant: str = ""
    alias: str = ""


class Placed(Struct, frozen=True, array_like=True, gc=False):
    """A conversation is on one side of a split."""

    conversation: int  # Its key under that alias.
    side: str


class Gossip(Message, frozen=True, kw_only=True, omit_defaults=True):
    """From a router to the other replicas of its tier in its cell."""

    cell: str
    sender: str
    sequence: Count
    beat_s: Instant  # See `replicas`.
    sent: tuple[Sent, ...] = ()
    stored: tuple[Stored, ...] = ()
    placed: tuple[Placed, ...] = ()
    spent: dict[str, Count] = {}  # By each tenant that has a quota, here and in the last minute.


class Relayed(Struct, frozen=True, array_like=True):
    report: Report
    age_s: Amount  # Since its probe was sent.


class Stamped(Struct, frozen=True):
    stamp: tuple[Annotated[int, Meta(ge=0, le=2**32)], str]  # A serial number, and the root that was told.
    override: PolicyOverride = field(name="order")  # With the time that it has left.


class RootGossip(Gossip, frozen=True, kw_only=True):
    busy: bool = False
    reports: tuple[Relayed, ...] = ()
    override: Stamped | None = None


class Sample(Struct, frozen=True, array_like=True):
    model: str  # The name of its `ModelStats`.
    load: Amount
    latency_s: Positive


class LaneNews(Struct, frozen=True, array_like=True):
    """Some of what waits at a leaf."""

    model: str
    priority: Priority
    tenant: str
    load: Load
    waited_s: Amount  # By the oldest.


class Granted(Struct, frozen=True, array_like=True):
    """What a tenant has been given from the queue since the last gossip."""

    model: str
    priority: Priority
    tenant: str
    weighted_tokens: Annotated[float, Meta(ge=-1e18, le=1e18)]


class LeafGossip(Gossip, frozen=True, kw_only=True):
    draining: bool = False
    sees: Count | None = None  # The servers that it can use.
    misses: bool = False  # Another leaf, which has fallen silent.
    held: _Held | None = None
    progressed: tuple[str, ...] = ()  # Servers that have lately given it tokens,
    relisted: tuple[str, ...] = ()  # and those whose models have changed.
    counts: dict[str, tuple[_Share, _Share]] = {}  # For each busy server: RIF, and tokens waiting.
    contexts: dict[str, tuple[_Share, _Share, _Share, _Share]] = {}  # The rest of its `Load`.
    samples: tuple[Sample, ...] = ()
    observations: tuple[tuple[str, Observation], ...] = ()  # Each with the name of its `ModelStats`.
    estimates: dict[str, Estimate] = {}
    histories: dict[str, History] = {}
    slots: dict[str, tuple[Annotated[int, Meta(ge=1, le=2**20)], bool]] = {}  # See `Slots.news`.
    lanes: Annotated[tuple[LaneNews, ...], Meta(max_length=MAX_LANES)] = ()
    granted: Annotated[tuple[Granted, ...], Meta(max_length=MAX_LANES)] = ()


encode = msgspec.msgpack.Encoder().encode


def decode(data: bytes, kind: type[T]) -> T:
    try:
        return msgspec.msgpack.decode(data, type=kind)
    except (ValueError, RecursionError, OverflowError) as error:
        raise BadMessage(f"not a {kind.__name__}") from error


def to_header(value: Request | Keys) -> bytes:
    return base64.b64encode(encode(value))


def from_header(text: str, kind: type[T]) -> T:
    try:
        data = base64.b64decode(text)
    except ValueError as error:
        raise BadMessage("not base64") from error
    return decode(data, kind)
