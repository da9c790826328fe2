"""The aliases' part of a router's status."""

from collections.abc import Iterator

from router.core.aliases import Endpoints, behind, weighted_sides
from router.core.formatting import percent
from router.core.leaf.router import Leaf
from router.core.root.router import Root
from router.core.sides import shares
from router.core.status import AliasStatus
from router.core.steering import has_server


def describe_aliases(router: Root | Leaf) -> dict[str, AliasStatus]:
    endpoints, described = router.settings.endpoints, {}
    for name, own in endpoints.items():
        if own.is_alias:
            serving = [model for model in behind(endpoints, name) if has_server(router, model)]
            problems = [*_problems(endpoints, name, serving)]
            described[name] = AliasStatus(shares(own.split), [*own.fallback], serving, problems)
    return described


def _problems(endpoints: Endpoints, alias: str, serving: list[str]) -> Iterator[str]:
    def first_serving(*names: str) -> str | None:
        models = (model for name in names for model in behind(endpoints, name, order=weighted_sides))
        return next((model for model in models if model in serving), None)

    own, taker = endpoints[alias], first_serving(alias)
    if not taker:
        yield f"No model behind {alias} has a server."
    elif not own.split and taker != alias:
        yield f"{alias} has no server, so its requests go to {taker}."
    else:
        instead = first_serving(*own.fallback) or "the other sides"
        for side, share in shares(own.split).items():
            if share and not first_serving(side):
                yield f"{side} has no server, so its {percent(share)} of {alias} goes to {instead}."
