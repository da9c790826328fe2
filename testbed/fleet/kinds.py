"""Tells a fleet file from a testbed file, even when it is broken.

Both have `version` and `cells`. A fleet file gives the addresses of what runs, where a testbed file gives
numbers of things to start. That, and each key that only one kind has, is a vote.
"""

from pathlib import Path

import yaml
from msgspec import Struct

from router.config.document import Document
from router.config.fleet import Cell, Fleet
from testbed.fleet.spec import CellSpec, TestbedSpec


class _Outline(Document):
    def votes_for_testbed(self) -> int:
        votes = _vote_on_keys(self.keys(), TestbedSpec, Fleet)
        for name in self.keys("cells"):
            keys = self.keys("cells", name)
            votes += _vote_on_keys(keys, CellSpec, Cell)
            votes += sum(_vote_on_value(key, self._node("cells", name, key)) for key in keys)
        return votes

    def _node(self, *place: str) -> yaml.Node:
        node = self._root
        for depth, key in enumerate(place):
            node = self._entries(node, place[:depth])[key]
        return node


def is_testbed_file(path: Path) -> bool:
    """A tie goes to the testbed, whose cells need no key at all. Raises ConfigError for bad YAML."""
    return _Outline(path).votes_for_testbed() >= 0


def _vote_on_keys(keys: list[str], testbed: type[Struct], fleet: type[Struct]) -> int:
    return sum((key in testbed.__struct_fields__) - (key in fleet.__struct_fields__) for key in keys)


def _vote_on_value(key: str, node: yaml.Node) -> int:
    """A value outweighs a key, which may have strayed from the other kind of file or be misspelt."""
    is_list = isinstance(node, yaml.SequenceNode)
    texts = [item.value for item in (node.value if is_list else [node]) if isinstance(item, yaml.ScalarNode)]
    if key in ("roots", "leaves", "servers") and any(texts):
        return -3 if is_list or ":" in texts[0] else 2
    is_unknown = key not in CellSpec.__struct_fields__ + Cell.__struct_fields__
    return -1 if is_unknown and not key.startswith("url") and any(":" in text for text in texts) else 0
