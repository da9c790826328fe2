"""Turns a request for an alias into one for a model. The first router that it meets does this, once."""

from collections.abc import Collection
from functools import partial
from typing import NamedTuple

from msgspec.structs import replace

from router.core import aliases
from router.core.catalog import NoModels
from router.core.leaf.router import Leaf
from router.core.liveness import Health
from router.core.request import Request
from router.core.root.router import Root
from router.core.stored import Pin


class Course(NamedTuple):
    alias: str
    side: str
    model: str
    next_models: tuple[str, ...]

    def applied_to(self, request: Request) -> Request:
        others = self.next_models
        return replace(request, alias=self.alias, side=self.side, next_models=others, fallback=bool(others))


def steer(
    now: float, router: Root | Leaf, alias: str, conversation: int, follows: int = 0, tenant: str = ""
) -> Course:
    """Raises NoModels if no model that it may go to is known.

    Residency needs no check, since a root knows only of the models in the cells that it may use.
    """
    endpoints, allowed = router.settings.endpoints, router.settings.tenant(tenant).models
    if follows:
        side, models = "", _holders(endpoints, alias, router.pins.get(follows), allowed)
    else:
        models = aliases.behind(endpoints, alias, allowed, partial(router.sides.order, now, conversation))
        side = models[0]
    serving = [model for model in models if has_server(router, model)]
    # A server that has fallen silent may yet answer, which is better than a sure refusal.
    lineup = serving or [model for model in models if model in router.models][:1]
    if not lineup:
        raise NoModels
    return Course(alias, side, lineup[0], tuple(lineup[1:]))


def _holders(
    endpoints: aliases.Endpoints, alias: str, pin: Pin | None, allowed: Collection[str] | None
) -> list[str]:
    """The models that may hold a stored response, the likeliest first. Even a side with no weight may."""
    models = aliases.behind(endpoints, alias, allowed, aliases.every_side)
    if pin and (pin.model in models or (pin.alias == alias and aliases.may_follow(endpoints, pin, allowed))):
        return [pin.model]
    return models


def has_server(router: Root | Leaf, model: str) -> bool:
    if isinstance(router, Root):
        return model in router.endpoints and bool(router.endpoints[model].live)
    pool = router.members.pools.get(model)
    return pool is not None and any(server.health <= Health.DRAINING for server in pool.group.servers)
