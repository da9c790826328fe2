"""A router's state, as operators see it in `/dlb/status`, `dlb status` and the metrics."""

from typing import Literal

from msgspec import Struct

from router.core import diagnosis
from router.core.model.latency import LatencyModel
from router.core.price import Objective
from router.core.priority import Priority
from router.core.tally import Outcomes
from router.protocol.bounds import Amount, Positive


class CellStatus(Struct):
    health: str
    rtt_s: float
    probe_age_s: float | None
    leaves: dict[str, str]


class Measured(Struct):
    """The recent requests that met about the same load: one of the bins that the model is fitted to."""

    load: Amount
    mean_s: Amount
    deviation_s: Amount
    weight: Positive  # How many requests, after decay.


class QueueStatus(Struct):
    """What waits at a cell's leaves, at one priority."""

    requests: int
    prompt_tokens: int  # Those that are not cached.
    oldest_s: float | None = None  # This and the next are only on a leaf, and are of its own queue.
    giving_up: bool = False  # Clients are, so the newest go first.


class PoolStatus(Struct, kw_only=True):
    """One model in one cell."""

    rif: int
    servers: int
    saturation: float  # The share of its servers' capacity that is in use. Past 1, requests queue.
    error_rate: float  # The moving rate that aversion goes by. For the share that fails, see `outcomes`.
    model: LatencyModel | None
    samples: int
    prefill_token_s: float
    queued: dict[Priority, QueueStatus] = {}  # Only the priorities at which something waits.
    measured: list[Measured] = []  # Only a leaf has these.
    objective: str = ""
    tokens_per_estimate: float | None = None  # True tokens for each one estimated from a prompt's bytes.
    usual_output_tokens: float | None = None
    listed_servers: int | None = None  # With those that are not ready. An older leaf does not say.
    outcomes: Outcomes | None = None
    condition: str = diagnosis.READY  # See `diagnosis.condition`.


class RouteStatus(Struct):
    """One model in one cell, as a root weighs it."""

    pool: PoolStatus
    health: str
    in_flight: int  # From this root.
    cost: float
    idle_cost: float  # What it would be with no load and no distance.
    rtt_s: float
    share: float  # Of this root's latest requests, however long ago those were.
    aversion: float
    rate_rps: float = 0.0  # Attempts from this root, in the last 5 s.
    why: str = ""  # It gets that share.


class EndpointStatus(Struct):
    policy: str
    in_force: str
    cost: str
    affinity: bool
    cells: dict[str, RouteStatus]
    objective: str = Objective.LATENCY
    rate_rps: float | None = None  # Requests to this root, in the last 5 s. An older root does not say.
    last_request_age_s: float | None = None
    outcomes: Outcomes | None = None  # As clients saw them, after any retries.
    problems: list[str] = []


class CacheStatus(Struct):
    size_tokens: int | None  # None while it is unknown.
    published: bool  # If not, it was learned.
    indexed_tokens: int
    # As shares of recent prompts' tokens. None until the server has reported a hit or a miss.
    predicted_hits: float | None
    reported_hits: float | None


class CostsStatus(Struct):
    """What has been learned of a server's speed."""

    samples: int
    own: bool  # If not, they are the pool's.
    step_s: float
    request_s: float
    context_token_s: float
    prefill_token_s: float
    attention_pair_s: float


class ServerStatus(Struct):
    health: str
    rif: int
    in_flight: int  # From this leaf.
    waiting_tokens: int
    error_rate: float
    aversion: float
    models: list[str]
    cache: CacheStatus | None = None
    costs: CostsStatus | None = None
    slots: int | None = None  # How many requests it runs at once, if it has shown a limit.
    problem: str = ""  # Why it gets no requests, if it does not.
    outcomes: Outcomes | None = None  # A request that fails on every server counts against none.


class AliasStatus(Struct):
    split: dict[str, float]  # Each side's share.
    fallback: list[str]
    serving: list[str]  # The models behind it that have a server which this router may use.
    problems: list[str]


class OverrideStatus(Struct):
    policy: str | None
    affinity: bool | None
    expires_in_s: float
    applied_by: int  # Roots of this cell. Compare with `replicas`.
    hold: bool | None = None


class WorkerStatus(Struct):
    number: int
    pid: int | None
    state: str
    restarts: int
    id: str | None = None  # As a replica. This and the rest are known only if it answers.
    connections: int | None = None
    in_flight: int | None = None
    lag_s: float | None = None


class Status(Struct, kw_only=True):
    version: int = 1
    role: Literal["root", "leaf"]
    cell: str
    id: str
    replicas: int
    draining: bool
    in_flight: int
    affinity_keys: int
    lag_s: float = 0.0  # The latest that its own loop has been, in the last 10 to 20 s.
    queued: int = 0  # Those of `in_flight` that wait in this router.
    workers: list[WorkerStatus] = []  # If it has several. Each is one of `replicas`.
    aliases: dict[str, AliasStatus] = {}
    override: OverrideStatus | None = None  # A root fills these three,
    cells: dict[str, CellStatus] = {}
    endpoints: dict[str, EndpointStatus] = {}
    pools: dict[str, PoolStatus] = {}  # and a leaf these.
    servers: dict[str, ServerStatus] = {}


def diagnosed(endpoint: EndpointStatus) -> EndpointStatus:
    """Fills in its sentences."""
    for route in endpoint.cells.values():
        route.why = diagnosis.why(endpoint, route)
    endpoint.problems = [*diagnosis.problems(endpoint)]
    return endpoint
