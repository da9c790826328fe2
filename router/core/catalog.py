"""The models that a router offers, and which one a request means."""

from collections.abc import Collection, Iterable, Mapping, Sequence

from msgspec import Struct

_MAX_NAMES_SHOWN = 20
_MAX_NAME_SHOWN = 200


class Card(Struct, frozen=True):
    """An entry of `/v1/models`."""

    id: str
    object: str = "model"
    created: int = 0
    owned_by: str = ""
    root: str | None = None
    parent: str | None = None
    max_model_len: int | None = None


class NoSuchModel(LookupError):
    pass


class NoModels(LookupError):
    """Nothing has been heard from any server, so it is too early to call a name unknown."""


def only(cards: Mapping[str, Card], allowed: Collection[str] | None) -> Mapping[str, Card]:
    return cards if allowed is None else {name: card for name, card in cards.items() if name in allowed}


def only_choice(name: str, cards: Mapping[str, Card], listed: Mapping[str, Card]) -> str:
    """For a request with no name, the only model that is `listed` to its caller, or else the only alias.

    Any name that comes here is unknown. To a tenant, a model that it may not use does not exist.
    """
    if not cards:
        raise NoModels
    whole = [card for card in listed.values() if card.parent is None]
    whole = [card for card in whole if card.id in cards] or whole
    if not name and len({card.root or card.id for card in whole}) == 1:
        return whole[0].id
    names = sorted(listed)
    more = f" and {len(names) - _MAX_NAMES_SHOWN} more" if len(names) > _MAX_NAMES_SHOWN else ""
    problem = (
        f"The model `{name[:_MAX_NAME_SHOWN]}` does not exist." if name else "The request names no model."
    )
    raise NoSuchModel(f"{problem} Available: {', '.join(names[:_MAX_NAMES_SHOWN]) or 'none'}{more}.")


def merged(cards: Iterable[Card]) -> dict[str, Card]:
    """For each name, the card with the longest context. The result does not depend on their order."""
    ranked = sorted(
        cards, key=lambda c: (c.max_model_len or 0, c.created, c.owned_by, c.root or "", c.parent or "")
    )
    best = {card.id: card for card in ranked}
    return {card.id: card for card in sorted(best.values(), key=lambda c: (c.parent is not None, c.id))}


def bases(listed: Sequence[Card]) -> dict[str, Card]:
    """For each of a server's names, the card that stands for all with its weights: aliases, and adapters."""
    by_name, by_root = {card.id: card for card in listed}, {card.root: card for card in reversed(listed)}
    parents = {card.id: by_name.get(card.parent or "", card) for card in listed}
    return {name: by_root[card.root] if card.root else card for name, card in parents.items()}
