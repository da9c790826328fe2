"""The JSON of `/dlb/explain` and `/dlb/slowest`. It is public, so fields may be added but never changed."""

from msgspec import Struct


class Timing(Struct, gc=False):
    """Where a request's time went. The parts add up to its latency."""

    network_s: float = 0.0  # Receiving its body, and crossing from the root to the leaf and back.
    queue_s: float = 0.0  # At the leaf.
    retry_s: float = 0.0  # In attempts that came to nothing.
    server_queue_s: float = 0.0  # Inside the server. This is always an estimate.
    prefill_s: float = 0.0
    decode_s: float = 0.0
    upstream_s: float = 0.0  # In a leaf or a server, in parts that are not known.


class Alternative(Struct):
    """A cell or a server, as it looked when the choice was made."""

    name: str
    chosen: bool
    rif: float
    price_s: float | None  # None where the rule has no prices.
    cached_share: float | None  # Of the prompt, as predicted.


class Step(Struct, kw_only=True):
    """One attempt: a root's at a leaf, or a leaf's at a server."""

    cell: str
    url: str
    start_s: float  # Since the request came to the router that made it.
    duration_s: float
    result: str  # In words.
    failed: bool
    rule: str  # See `record.Rule`.
    alternatives: list[Alternative]  # The cheapest first.
    rtt_s: float | None = None  # For a root's, like the next.
    attempts: "list[Step] | None" = None  # The leaf's. None if its record was not found.


class Brief(Struct, kw_only=True):
    id: str
    model: str
    tenant: str
    cell: str  # That of the last attempt.
    outcome: str  # `ok`, `rejected`, `failed`, `abandoned` or `running`.
    status: int | None
    age_s: float  # Since it arrived.
    latency_s: float
    first_token_s: float | None
    timing: Timing
    alias: str | None = None  # The name that the client gave, if `model` stood behind it.


class Explanation(Brief, kw_only=True):
    version: int = 1
    summary: str
    findings: list[str]  # A sentence for each part that took a real share of the time, the largest first.
    notes: list[str]  # What is missing or estimated.
    origin: str  # The cell at which it arrived.
    server: str | None
    priority: str | None
    affinity: str | None
    refusal: str | None  # The code, if a router itself refused it.
    prompt_tokens: int | None  # These three are as the server reported them.
    cached_tokens: int | None
    output_tokens: int | None
    predicted_cached_tokens: int | None
    attempts: list[Step]
    side: str | None = None  # The model that the alias chose for it. If `model` is another, that fell back.


class Slowest(Struct, kw_only=True):
    """Among the requests that a router and its replicas have ended in the last `window_s`."""

    version: int = 1
    window_s: float
    by_latency: list[Brief]
    by_first_token: list[Brief]  # One that never had a first token counts for as long as it waited.
