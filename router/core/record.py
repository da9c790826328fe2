"""What happened to a request. Every log line, metric, span and explanation is made from its record.

Records pass between routers, so a new field needs a default. Their times count from the request's arrival.
"""

import math
from enum import StrEnum

from msgspec import Struct

from router.core.load import Job, Load
from router.core.model.steps import StepCosts
from router.core.request import Request
from router.protocol.refusal import Refusal

_MAX_STEPS = 2**20
_MAX_OPTIONS = 10


class Outcome(StrEnum):
    OK = "ok"
    REJECTED = "rejected"  # The request's own fault, as with a 400.
    FAILED = "failed"
    ABANDONED = "abandoned"  # The client left.


class Ending(Struct, frozen=True, gc=False):
    outcome: Outcome = Outcome.ABANDONED
    prompt_tokens: int | None = None
    cached_tokens: int | None = None
    output_tokens: int | None = None
    streamed: bool = False
    paced: bool = False  # The client read slowly, so the latency is not the server's.
    token_events: int = 0  # What stands for `output_tokens` where a stream has no usage.
    status: int = 0
    refusal: str = ""  # Its code, if the router itself refused.

    @staticmethod
    def of(refusal: Refusal) -> "Ending":
        outcome = Outcome.FAILED if refusal.status >= 500 else Outcome.REJECTED
        return Ending(outcome, status=refusal.status, refusal=refusal.code)

    def steps(self, choices: int = 1) -> int:
        """The engine's steps that it took, or 0 if unknown. An embedding has no output, and takes one."""
        tokens = self.output_tokens or self.token_events or (1 if self.prompt_tokens else 0)
        return min(math.ceil(tokens / choices), _MAX_STEPS)

    def tokens(self, job: Job) -> float:
        """In its prompt and its reply. What it does not show is taken to be as was expected."""
        output = self.output_tokens or self.token_events or (0 if self.prompt_tokens else job.output)
        return (self.prompt_tokens or job.prompt) + output


class Stickiness(StrEnum):
    NEW = "new"
    STAYED = "stayed"
    MOVED = "moved"

    @staticmethod
    def joined(at_root: "Stickiness | None", at_leaf: "Stickiness | None") -> "Stickiness | None":
        """Within the same cell, it is the leaf that knows whether the request found its cache."""
        moved_cell = at_root is Stickiness.MOVED and at_leaf is not Stickiness.STAYED
        return at_root if moved_cell else at_leaf or at_root


class Rule(StrEnum):
    """What decided a choice of cell or server."""

    PRICE = "price"
    AFFINITY = "affinity"
    LOAD = "load"
    POLICY = "policy"  # The paper's costs or shares, at a root.
    EXPLORATION = "exploration"
    ONLY = "only"  # There was no other.


class Option(Struct, frozen=True, array_like=True, gc=False):
    """A cell or a server, as it looked when the choice was made."""

    name: str
    rif: float  # For a cell, that of its average server.
    price_s: float | None = None  # The paper's rules have none.
    cached: float | None = None  # The share of the prompt that it was taken to have.

    def rank(self) -> tuple[float, float]:
        return self.price_s or 0.0, self.rif


class Choice(Struct, frozen=True, array_like=True, gc=False):
    rule: str = Rule.ONLY
    options: tuple[Option, ...] = ()

    @staticmethod
    def among(rule: Rule, options: list[Option]) -> "Choice":
        if len(options) > _MAX_OPTIONS:
            options = sorted(options, key=Option.rank)[:_MAX_OPTIONS]
        return Choice(rule, tuple(options))


class Outlook(Struct, frozen=True, array_like=True, gc=False):
    """What a leaf expected of an attempt on a server."""

    job: Job
    hit: float  # Prompt tokens.
    found: Load
    costs: StepCosts
    is_learned: bool  # If not, the costs are a guess.


class Waits(Struct, frozen=True, array_like=True, gc=False):
    """A request's time until its reply begins. A leaf tells its root, and the first router the client."""

    queue_s: float
    retry_s: float
    elapsed_s: float
    network_s: float | None = None  # Only a root has one.


class Fault(StrEnum):
    """Why an attempt came to nothing."""

    UNREACHABLE = "unreachable"
    NOT_SENT = "not_sent"
    BROKE = "broke"
    FAILED = "failed"
    FULL = "full"
    UNFIT = "unfit"
    DECLINED = "declined"


class Attempt(Struct, frozen=True, gc=False):
    """At a leaf or at a server, whether or not it was reached."""

    url: str
    cell: str
    sent_s: float
    ended_s: float
    choice: Choice = Choice()
    fault: str = ""
    status: int = 0  # None came, if 0.
    cause: str = ""  # Why it was unreachable or unfit.
    outlook: Outlook | None = None
    # The rest are of an attempt at a leaf.
    serial: int = 0  # The leaf's own record has it too.
    rtt_s: float = 0.0
    waits: Waits | None = None  # The leaf's, with the network's time as the root measured it.

    @property
    def took_s(self) -> float:
        return self.ended_s - self.sent_s


def wasted_s(tried: tuple[Attempt, ...]) -> float:
    """Spent in the attempts that came to nothing."""
    return sum([attempt.took_s for attempt in tried if attempt.fault]) if tried else 0.0


class Record(Struct, frozen=True, gc=False):
    id: str
    ending: Ending | None = None  # None while it is under way.
    request: Request | None = None  # None if it was refused before it could be routed.
    cell: str = ""
    attempts: int = 0  # On servers.
    tried: tuple[Attempt, ...] = ()
    stickiness: Stickiness | None = None
    elapsed_s: float = 0.0
    first_token_s: float | None = None
    queued_s: float = 0.0  # In this router.
    tenant: str = ""
    received_s: float = 0.0  # When all of its body had come.

    @property
    def retry_s(self) -> float:
        return wasted_s(self.tried)
