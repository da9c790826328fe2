"""Turns a request for an alias into one for a model. The first router that it meets does this, once."""

from functools import partial
from typing import NamedTuple

from router.core import aliases
from router.core.catalog import NoModels
from router.core.leaf.router import Leaf
from router.core.liveness import Health
from router.core.root.router import Root
from router.core.sides import ranked


class Course(NamedTuple):
    model: str
    side: str = ""  # The model that its conversation belongs to. None, if it follows a stored response.
    next_models: tuple[str, ...] = ()


def steer(
    now: float, router: Root | Leaf, alias: str, conversation: int, follows: int, tenant: str
) -> Course:
    """Raises NoModels if no model behind the alias is known.

    Residency needs no check, since a root knows only of the models in the cells that it may use.
    """
    endpoints, allowed = router.settings.endpoints, router.settings.tenant(tenant).models
    models = aliases.behind(endpoints, alias, allowed, partial(ranked, conversation))
    side = "" if follows else models[0]
    if follows:
        possible, pin = aliases.behind(endpoints, alias, allowed), router.pins.get(follows)
        if pin and pin.model in possible:
            models = [pin.model]
        else:  # Any of them may hold it, also one that has lost its weight since.
            models += [model for model in possible if model not in models]
    serving = [model for model in models if has_server(router, model)]
    # A server that has fallen silent may yet answer, which is better than a sure refusal.
    lineup = serving or [model for model in models if model in router.models][:1]
    if not lineup:
        raise NoModels
    return Course(lineup[0], side, tuple(lineup[1:]))


def has_server(router: Root | Leaf, model: str) -> bool:
    if isinstance(router, Root):
        return model in router.endpoints and bool(router.endpoints[model].live)
    pool = router.members.pools.get(model)
    return pool is not None and any(server.health <= Health.DRAINING for server in pool.group.servers)
