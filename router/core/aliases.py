"""Names that stand for other names: which models are behind one, in what order, and for whom."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

from router.core.catalog import Card, merged, only
from router.core.settings import NO_OVERRIDE, Override
from router.core.stored import Pin

Endpoints = Mapping[str, Override]
# Given an alias and its weights, the sides to use, with the chosen one first.
SideOrder = Callable[[str, Mapping[str, float]], Sequence[str]]


def every_side(alias: str, split: Mapping[str, float]) -> list[str]:
    return sorted(split, key=split.__getitem__, reverse=True)


def weighted_sides(alias: str, split: Mapping[str, float]) -> list[str]:
    return [side for side, weight in split.items() if weight]


def behind(
    endpoints: Endpoints, name: str, allowed: Collection[str] | None = None, order: SideOrder = every_side
) -> list[str]:
    """The models that may serve a name, each once, for a tenant that is `allowed` so much.

    First comes the chosen side, or with no split the name itself. Then come the fallbacks, and last the
    other sides. Any of those may be an alias too, and then stands for its own such list.
    """
    models, seen, ahead = [], set(), [name]
    while ahead:
        if (name := ahead.pop()) in seen:
            continue
        seen.add(name)
        own = endpoints.get(name, NO_OVERRIDE)
        sides = order(name, own.split) if own.split else []
        models += [] if own.split else [name]
        ahead += reversed([*sides[:1], *own.fallback, *sides[1:]])
    if allowed is None:
        return models
    granted = grants(endpoints, allowed)
    return [model for model in models if model in granted]


def grants(endpoints: Endpoints, allowed: Iterable[str]) -> set[str]:
    """What a tenant's list gives it: an alias brings its sides, but never its fallbacks."""
    granted, ahead = set(), [*allowed]
    while ahead:
        if (name := ahead.pop()) not in granted:
            granted.add(name)
            ahead += endpoints.get(name, NO_OVERRIDE).split
    return granted


def may_follow(endpoints: Endpoints, pin: Pin, allowed: Collection[str] | None) -> bool:
    """Whether a tenant may use the model that holds its response.

    A side that has been taken out of a split is still good for the responses that it gave there.
    """
    if allowed is None or pin.model in grants(endpoints, allowed):
        return True
    return pin.alias in allowed and pin.model not in behind(endpoints, pin.alias)


def listing(
    endpoints: Endpoints, cards: Mapping[str, Card], allowed: Collection[str] | None = None
) -> Mapping[str, Card]:
    """What `/v1/models` shows. An alias is there while a server offers some model behind it."""
    names = [name for name, own in endpoints.items() if own.split or (own.fallback and name not in cards)]
    if not names:
        return only(cards, allowed)
    listed = [card for card in cards.values() if card.id not in names]
    for name in names:
        if offered := [cards[m] for m in behind(endpoints, name, allowed, weighted_sides) if m in cards]:
            sides = grants(endpoints, [name])
            listed.append(_card(name, [card for card in offered if card.id in sides] or offered))
    return only(merged(listed), allowed)


def _card(name: str, sides: Sequence[Card]) -> Card:
    """A client cannot choose its side, so it can count only on the shortest context."""
    contexts = [card.max_model_len for card in sides if card.max_model_len]
    created = max(card.created for card in sides)
    return Card(name, created=created, owned_by="dlb", max_model_len=min(contexts, default=None))
