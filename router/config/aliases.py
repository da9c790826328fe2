"""Checks the `split` and `fallback` of a fleet file's endpoints."""

from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter

from router.config.document import Document, Place
from router.core.settings import Override

_MAX_NAME = 512
_OF_MODELS = ("policy", "affinity", "objective")


def check_aliases(document: Document, endpoints: Mapping[str, Override]) -> None:
    aliases = {name: own for name, own in endpoints.items() if own.is_alias}
    for name, own in endpoints.items():
        if "split" in (keys := document.keys("endpoints", name)):
            _check_split(document, name, own, keys)
    for name, own in aliases.items():
        _check_name(document, ("endpoints", name), name)
        for side in own.split:
            _check_name(document, ("endpoints", name, "split", side), side)
        for index, other in enumerate(own.fallback):
            _check_name(document, ("endpoints", name, "fallback", index), other)
    _check_cycles(document, aliases)


def _check_split(document: Document, name: str, own: Override, keys: list[str]) -> None:
    if not any(own.split.values()):
        cause = "needs a side with a weight above 0, as in {model-v1: 90, model-v2: 10}"
        raise document.error(("endpoints", name, "split"), cause)
    for key in keys:
        if key in _OF_MODELS:
            cause = f"has no effect on a split: give it to its sides, such as {next(iter(own.split))!r}"
            raise document.error(("endpoints", name, key), cause)


def _check_name(document: Document, place: Place, name: str) -> None:
    """Names go into bodies and headers. One with a comma is a list that lacks its brackets."""
    if not name or len(name) > _MAX_NAME or not name.isprintable():
        raise document.error(place, f"a model's name must be 1 to {_MAX_NAME} printable characters")
    if ", " in name:
        raise document.error(place, f"expected one name, found {name!r}: write a list as [{name}]")


def _check_cycles(document: Document, aliases: Mapping[str, Override]) -> None:
    try:
        TopologicalSorter({name: [*own.split, *own.fallback] for name, own in aliases.items()}).prepare()
    except CycleError as error:
        cycle = error.args[1][::-1]
        name, other = cycle[:2]
        key = "split" if other in aliases[name].split else "fallback"
        advice = "; an alias needs a name of its own, which its sides do not have" if name == other else ""
        cause = f"a cycle of aliases: {' -> '.join(cycle)}{advice if key == 'split' else ''}"
        raise document.error(("endpoints", name, key), cause) from None
