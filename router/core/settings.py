"""What an operator may tune. These structs are read straight from the fleet file."""

import re
from typing import Annotated, Self

from msgspec import Meta, Struct
from msgspec.structs import replace

from router.core.policy import Policy
from router.core.price import Objective
from router.core.priority import Priority

Seconds = Annotated[float, Meta(gt=0, le=86_400)]


class Tuning(Struct, frozen=True):
    probe_interval_s: Annotated[float, Meta(ge=0.001, le=1)] = 0.02
    flow_step: Annotated[float, Meta(gt=0, le=100)] = 0.06
    count_unseen: bool = True
    always_sticky: bool = False  # A baseline for experiments: affinity that ignores load.
    choices: Annotated[int, Meta(ge=1)] = 8
    silence_s: Seconds = 2.0
    give_up_s: Seconds = 10.0

    def __post_init__(self) -> None:
        if self.give_up_s < self.silence_s:
            raise ValueError("give_up_s must be at least silence_s")


class Weight(float):
    """A side's, against those of the other sides."""

    __slots__ = ()

    @classmethod
    def parse(cls, text: str) -> Self:
        if not re.fullmatch(r"(\d{1,9}(\.\d{0,9})?|\.\d{1,9}) ?%?", text, re.ASCII):
            raise ValueError(f"expected a weight of 0 or more, such as 90 or 0.5, found {text[:60]!r}")
        return cls(text.removesuffix("%"))


class Override(Struct, frozen=True):
    """One endpoint's own settings. What it leaves out follows the fleet's."""

    policy: Policy | None = None
    affinity: bool | None = None
    objective: Objective = Objective.LATENCY
    split: dict[str, Weight] = {}
    fallback: tuple[str, ...] = ()

    @property
    def is_alias(self) -> bool:
        """Whether its requests may go to a model of another name."""
        return bool(self.split or self.fallback)


NO_OVERRIDE = Override()


class QueueSettings(Struct, frozen=True):
    max_wait_s: dict[Priority, Seconds] = {}
    hold: bool | None = None  # By default `auto` holds any request, and other policies those of low priority.
    low_priority_share: Annotated[float, Meta(gt=0, le=1)] = 0.9


class KeyHash(str):
    """An API key's SHA-256, in hex."""

    __slots__ = ()

    @classmethod
    def parse(cls, text: str) -> Self:
        if not re.fullmatch(r"[0-9a-fA-F]{64}", text):  # It is not shown, since it may be the key itself.
            raise ValueError("expected a key's SHA-256, as 64 hex digits: `dlb key` prints one")
        return cls(text.lower())


class Tenant(Struct, frozen=True):
    key_sha256: tuple[KeyHash, ...] = ()
    priority: Priority = Priority.NORMAL  # That of its requests, and the highest that they may ask for.
    weight: Annotated[float, Meta(ge=1e-3, le=1e6)] = 1.0
    tokens_per_minute: Annotated[int, Meta(ge=1, le=10**14)] | None = None
    models: tuple[str, ...] | None = None


UNLISTED = Tenant()


class Settings(Struct, frozen=True, kw_only=True):
    policy: Policy = Policy.AUTO
    affinity: bool = True
    endpoints: dict[str, Override] = {}
    tuning: Tuning = Tuning()
    queue: QueueSettings = QueueSettings()
    tenants: dict[str, Tenant] = {}

    def tenant(self, name: str) -> Tenant:
        return self.tenants.get(name, UNLISTED)

    def is_alias(self, name: str) -> bool:
        own = self.endpoints.get(name)
        return own is not None and own.is_alias

    def policy_for(self, model: str) -> Policy:
        own = self.endpoints.get(model)
        return self.policy if own is None or own.policy is None else own.policy

    def affinity_for(self, model: str) -> bool:
        own = self.endpoints.get(model)
        return self.affinity if own is None or own.affinity is None else own.affinity

    def objective_for(self, model: str) -> Objective:
        own = self.endpoints.get(model)
        return Objective.LATENCY if own is None else own.objective


class PolicyOverride(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """What the operator sends. It holds for every model."""

    ttl_s: Annotated[float, Meta(ge=0, le=86_400)]
    policy: Policy | None = None
    affinity: bool | None = None
    hold: bool | None = None  # Leaves are told of it with each request.

    def over(self, settings: Settings) -> Settings:
        given = {"policy": self.policy, "affinity": self.affinity}
        changes = {name: value for name, value in given.items() if value is not None}
        endpoints = {name: replace(own, **dict.fromkeys(changes)) for name, own in settings.endpoints.items()}
        return replace(settings, endpoints=endpoints, **changes)
