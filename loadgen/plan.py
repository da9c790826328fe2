"""The load that a user asks for, and the checks on it."""

import math
import re
from collections.abc import Sequence
from urllib.parse import urlsplit

from msgspec import Struct

from loadgen.workloads import WORKLOADS

OPTIONAL_FIELDS = ("ignore_eos", "stream_options")
DRAIN_S = 120.0
MAX_RATE_RPS = 100_000
MAX_SCALE = 1_000


class LoadError(Exception):
    """A load that cannot start. The message is one line that names the cause."""


class Origin(Struct, frozen=True):
    """Where requests enter: a cell's root router, or any OpenAI-compatible server."""

    name: str
    url: str
    weight: float = 1.0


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


def check_plan(plan: LoadPlan) -> None:
    if plan.workload not in WORKLOADS:
        raise LoadError(f"unknown workload {plan.workload!r}: choose from {', '.join(WORKLOADS)}")
    _check_positive("the rate", plan.rate_rps, MAX_RATE_RPS)
    _check_positive("the scale", plan.scale, MAX_SCALE)
    if plan.duration_s is not None:
        _check_positive("the duration", plan.duration_s)
    if not 0 <= plan.drain_s < math.inf:
        raise LoadError(f"the drain must be 0 seconds or more, not {plan.drain_s:g}")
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


def base_url(text: str) -> str:
    """The URL that `/v1/...` is added to, however much of that the user has already written."""
    text = text.strip()
    if "@" in text or "?" in text:
        # The URL is not shown, and must not be stored, since it may hold a secret.
        raise LoadError("a URL may have no user, password or query: put a key in DLB_API_KEYS")
    try:
        url = urlsplit(text if "://" in text else f"http://{text}")
        sound = url.scheme in ("http", "https") and url.hostname and url.port != 0
    except ValueError:
        sound = False
    if not sound or re.search(r"[\s,]", text) or text.isdigit():
        raise LoadError(f"bad URL {text!r}: expected one like http://127.0.0.1:8000")
    path = re.sub(r"/v1(/chat/completions|/models)?$", "", url.path.rstrip("/"))
    return f"{url.scheme}://{url.netloc}{path}"


def _check_positive(what: str, value: float, limit: float = math.inf) -> None:
    if not (value > 0 and math.isfinite(value)):
        raise LoadError(f"{what} must be a number above 0, not {value:g}")
    if value > limit:
        raise LoadError(f"{what} must be at most {limit:,}, not {value:g}")
