"""How a workload's requests are sent: streamed or not, and with which key, service tier and headers."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from msgspec import Struct
from msgspec.structs import asdict, replace

ALL = "all"  # Stands for every part of a workload.

_HEADER_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)
_OWN_HEADERS = ("connection", "content-encoding", "content-length", "content-type", "transfer-encoding")
_SECRET_HEADER = re.compile(r"(api|access|subscription).?key|token$|secret|auth|password|cookie", re.I)


class ClientSettings(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """These are kept with a run, so a key is given by the name of the variable that holds it."""

    unstreamed: float | None = None  # A share. None leaves it to the workload or the trace.
    key_env: str | None = None
    service_tier: str | None = None
    headers: dict[str, str] = {}

    def __post_init__(self) -> None:
        if self.unstreamed is not None and not 0 <= self.unstreamed <= 1:
            raise ValueError(f"the unstreamed share must be from 0 to 1, not {self.unstreamed:g}")
        if self.key_env is not None and not re.fullmatch(r"[A-Z_][A-Z0-9_]*", self.key_env):
            # The value is not shown, as it may be the key itself.
            raise ValueError("a key is given by the name of the variable that holds it, such as EVALS_KEY")
        if self.service_tier is not None and not re.fullmatch(r"[\w-]+", self.service_tier):
            raise ValueError(f"a service tier is one word, such as flex, not {self.service_tier!r}")
        for name, value in self.headers.items():
            if not _HEADER_NAME.fullmatch(name):
                raise ValueError(f"{name!r} is not a header's name")
            if name.lower() in _OWN_HEADERS:
                raise ValueError(f"the generator sets {name} itself")
            if _SECRET_HEADER.search(name):
                raise ValueError(f"{name} would be stored with the run: name the variable that holds the key")
            if not (value.isascii() and value.isprintable()):
                raise ValueError(f"the header {name} has a character that HTTP cannot carry")

    def over(self, other: "ClientSettings") -> "ClientSettings":
        """These, and the other's wherever these say nothing."""
        given = {name: value for name, value in asdict(self).items() if value is not None}
        headers = {name.lower(): value for name, value in (*other.headers.items(), *self.headers.items())}
        return replace(replace(other, **given), headers=headers)


def parse_clients(
    unstreamed: Sequence[str], key_env: Sequence[str], service_tier: Sequence[str], header: Sequence[str]
) -> dict[str, ClientSettings]:
    """From the values of the flags, each of which may begin with `WORKLOAD=`. Raises ValueError."""
    fields: defaultdict[str, dict[str, Any]] = defaultdict(dict)
    for part, value in _by_part(unstreamed):
        try:
            fields[part]["unstreamed"] = float(value)
        except ValueError:
            raise ValueError(f"--unstreamed takes a share such as 0.25, not {value!r}") from None
    for part, value in _by_part(key_env):
        fields[part]["key_env"] = value
    for part, value in _by_part(service_tier):
        fields[part]["service_tier"] = value
    for part, line in _by_part(header):
        name, colon, value = line.partition(":")
        if not colon:
            raise ValueError("--header takes NAME:VALUE, or WORKLOAD=NAME:VALUE")
        fields[part].setdefault("headers", {})[name.strip()] = value.strip()
    return {part: ClientSettings(**given) for part, given in fields.items()}


def stray_part(clients: Mapping[str, ClientSettings], parts: Iterable[str]) -> str | None:
    """Words the first name that is of no part of the workload."""
    known = [ALL, *parts]
    strays = (name for name in clients if name not in known)
    return next(
        (f"the load has no {name!r} requests: choose from {', '.join(known)}" for name in strays), None
    )


def _by_part(values: Sequence[str]) -> Iterable[tuple[str, str]]:
    for value in values:
        named = re.fullmatch(r"\s*([\w-]+)=(.+)", value, re.DOTALL)
        yield (named[1].lower(), named[2].strip()) if named else (ALL, value.strip())
