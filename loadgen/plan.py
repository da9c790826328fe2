"""The load that a user asks for, and the checks on it."""

import enum
import math
import re
from collections.abc import Sequence
from urllib.parse import urlsplit

from msgspec import Struct

from loadgen.client_settings import ALL, ClientSettings, stray_part
from loadgen.workloads import WORKLOADS

OPTIONAL_FIELDS = ("ignore_eos", "stream_options")
DRAIN_S = 120.0
MAX_RATE_RPS = 100_000
MAX_SCALE = 1_000
MAX_SPEED = 1_000_000
MAX_FACTOR = 1_000
TRACE = "trace"  # The workload of a plan that replays one.


class LoadError(Exception):
    """A load that cannot start. The message is one line that names the cause."""


class Origin(Struct, frozen=True):
    """Where requests enter: a cell's root router, or any OpenAI-compatible server."""

    name: str
    url: str
    weight: float = 1.0


class Burst(Struct, frozen=True):
    """For a while, one origin's rate is multiplied. A factor under 1 is a lull."""

    at_s: float
    for_s: float
    origin: str
    factor: float


class Spikes(Struct, frozen=True):
    """For a while, this many more requests arrive at one instant, again and again."""

    at_s: float
    for_s: float
    origin: str | None  # None: they are shared between the origins by weight.
    every_s: float
    requests: int


_UNITS_US = {"s": 1_000_000, "ms": 1_000, "us": 1, "ns": 1e-3}


class TimeUnit(enum.StrEnum):
    SECONDS = "s"
    MILLISECONDS = "ms"
    MICROSECONDS = "us"
    NANOSECONDS = "ns"

    @property
    def us(self) -> float:
        return _UNITS_US[self]

    @property
    def word(self) -> str:
        return self.name.lower()


class Trace(Struct, frozen=True):
    """A file or a folder of real requests. The plan's `scale` multiplies their lengths."""

    path: str
    speed: float = 1.0  # At 2, an hour of it takes half an hour.
    from_s: float = 0.0  # Where the slice begins, in the trace's own seconds after its first request.
    rate_rps: float | None = None  # If given, its requests arrive at random at this rate, not at their times.
    max_pause_s: float | None = None  # This and the next are for a trace of sessions.
    stagger_s: float = 0.0  # From the start of one to that of the next.
    time_unit: TimeUnit | None = None  # Of times and delays that are plain numbers. None: the format's.


class LoadPlan(Struct, frozen=True):
    origins: Sequence[Origin]
    workload: str
    rate_rps: float
    duration_s: float | None  # None: until Locust is stopped.
    model: str | None = None  # None: the only one that is served.
    scale: float = 1.0
    seed: int = 0
    drain_s: float = DRAIN_S  # How long the last replies are waited for.
    session_header: bool = False
    omit: Sequence[str] = ()  # Of OPTIONAL_FIELDS.
    bursts: Sequence[Burst] = ()
    spikes: Sequence[Spikes] = ()
    trace: Trace | None = None  # With one, `workload` and `rate_rps` only describe it.
    clients: dict[str, ClientSettings] = {}  # By part of the workload, or for ALL.
    overtime_s: float = 0.0  # How long after the duration a conversation's later turns may still be sent.

    @property
    def parts(self) -> list[str]:
        """The names of the workloads that its requests are reported under."""
        return [TRACE] if self.trace else [*WORKLOADS[self.workload].parts]

    def client(self, part: str) -> ClientSettings:
        usual = ClientSettings(
            service_tier=None if self.trace else WORKLOADS[self.workload].service_tiers.get(part)
        )
        return self.clients.get(part, ClientSettings()).over(self.clients.get(ALL, usual)).over(usual)


def check_plan(plan: LoadPlan) -> None:
    if plan.trace:
        check_trace(plan.trace)
    elif plan.workload not in WORKLOADS:
        raise LoadError(f"unknown workload {plan.workload!r}: choose from {', '.join(WORKLOADS)}")
    else:
        _check_positive("the rate", plan.rate_rps, MAX_RATE_RPS)
    if stray := stray_part(plan.clients, plan.parts):
        raise LoadError(stray)
    _check_positive("the scale", plan.scale, MAX_SCALE)
    if plan.duration_s is not None:
        _check_positive("the duration", plan.duration_s)
    _check_seconds("the drain", plan.drain_s)
    if not 0 <= plan.seed < 2**63:
        raise LoadError(f"the seed must be from 0 to 2^63 - 1, not {plan.seed}")
    for field in plan.omit:
        if field not in OPTIONAL_FIELDS:
            raise LoadError(f"cannot omit {field!r}: choose from {', '.join(OPTIONAL_FIELDS)}")
    names = [origin.name for origin in plan.origins]
    for origin in plan.origins:
        base_url(origin.url)
        if names.count(origin.name) > 1:
            raise LoadError(f"two origins are called {origin.name!r}: name each one, as in NAME=URL")
        if not 0 <= origin.weight < math.inf:
            raise LoadError(f"the weight of {origin.name!r} must be 0 or more, not {origin.weight:g}")
    _check_positive("the sum of the origins' weights", sum(origin.weight for origin in plan.origins))
    events: list[Burst | Spikes] = [*plan.bursts, *plan.spikes]
    for event in events:
        _check_event(event, names)


def check_trace(trace: Trace) -> None:
    _check_positive("the speed", trace.speed, MAX_SPEED)
    _check_seconds("the start of the slice", trace.from_s)
    _check_seconds("the longest pause", trace.max_pause_s or 0)
    _check_seconds("the time between sessions", trace.stagger_s)
    if trace.rate_rps is not None:
        _check_positive("the trace's rate", trace.rate_rps, MAX_RATE_RPS)
        if trace.speed != 1:
            raise LoadError("give a trace a speed or a rate, not both")


def parse_origins(targets: Sequence[str], weights: str = "") -> list[Origin]:
    """Each target is `URL` or `NAME=URL`, and the weights are in the same order, as in `3,1`."""
    if not targets:
        raise LoadError("there is no URL to send to: give one, such as http://127.0.0.1:8000")
    try:
        shares = [float(weight) for weight in weights.split(",")] if weights.strip() else [1.0] * len(targets)
    except ValueError:
        raise LoadError(f"bad weights {weights!r}: expected numbers with commas between, as in 3,1") from None
    if len(shares) != len(targets):
        raise LoadError(f"expected one weight for each URL, so {len(targets)}, not {len(shares)}")
    origins = []
    for target, share in zip(targets, shares, strict=True):
        name, _, url = target.partition("=") if re.match(r"[^/?]*=", target) else ("", "", target)
        url = base_url(url)
        origins.append(Origin(name.strip() or url.partition("://")[2], url, share))
    return origins


def base_url(text: str, key_env: str = "DLB_API_KEYS") -> str:
    """The URL that `/v1/...` is added to, however much of that the user has already written."""
    text = text.strip()
    if "@" in text or "?" in text:
        # The URL is not shown, and must not be stored, since it may hold a secret.
        raise LoadError(f"a URL may have no user, password or query: put a key in {key_env}")
    try:
        url = urlsplit(text if "://" in text else f"http://{text}")
        sound = url.scheme in ("http", "https") and url.hostname and url.port != 0
    except ValueError:
        sound = False
    if not sound or re.search(r"[\s,]", text) or text.isdigit():
        raise LoadError(f"bad URL {text!r}: expected one like http://127.0.0.1:8000")
    path = re.sub(r"/v1(/chat/completions|/models)?$", "", url.path.rstrip("/"))
    return f"{url.scheme}://{url.netloc}{path}"


def _check_event(event: Burst | Spikes, origins: list[str]) -> None:
    kind = "a burst" if isinstance(event, Burst) else "spikes"
    _check_seconds(f"the start of {kind}", event.at_s)
    _check_positive(f"the length of {kind}", event.for_s)
    if event.origin is not None and event.origin not in origins:
        raise LoadError(f"unknown origin {event.origin!r} for {kind}: choose from {', '.join(origins)}")
    if isinstance(event, Spikes):
        _check_positive("the time between spikes", event.every_s)
        _check_positive("the requests in a spike", event.requests, MAX_RATE_RPS)
        _check_positive("the rate of spikes' requests", event.requests / event.every_s, MAX_RATE_RPS)
    elif not 0 <= event.factor <= MAX_FACTOR:
        raise LoadError(f"the factor of a burst must be from 0 to {MAX_FACTOR:,}, not {event.factor:g}")


def _check_seconds(what: str, value_s: float) -> None:
    if not 0 <= value_s < math.inf:
        raise LoadError(f"{what} must be 0 seconds or more, not {value_s:g}")


def _check_positive(what: str, value: float, limit: float = math.inf) -> None:
    if not (value > 0 and math.isfinite(value)):
        raise LoadError(f"{what} must be a number above 0, not {value:g}")
    if value > limit:
        raise LoadError(f"{what} must be at most {limit:,}, not {value:g}")
