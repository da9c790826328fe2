"""A run's requests as columns, in which a million of them take under 100 MB and are counted by numpy."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import count
from typing import Any, Self

import numpy as np
from msgspec import Struct, structs
from numpy.typing import NDArray

from loadgen.records import Record

Values = NDArray[np.float64]
Mask = NDArray[np.bool_]
Rows = NDArray[np.intp]  # Some requests, by their places in the columns, in order.
Batch = Mapping[str, Sequence[Any]]  # The values of some records, by field.


class Labels(Struct, frozen=True):
    """A column of text, in which each distinct name is held once."""

    names: list[str]
    codes: NDArray[np.int32]

    def __getitem__(self, rows: Rows | Mask) -> "Labels":
        return Labels(self.names, self.codes[rows])

    def at(self, row: int) -> str:
        return self.names[int(self.codes[row])]

    def tolist(self) -> list[str]:
        return [self.names[code] for code in self.codes.tolist()]

    def where(self, test: Callable[[str], object] = bool) -> Mask:
        """By default, where there is a name."""
        return np.array([bool(test(name)) for name in self.names], dtype=bool)[self.codes]

    def present(self) -> list[str]:
        """The names that some request has."""
        return [name for code in np.unique(self.codes).tolist() if (name := self.names[code])]

    def groups(self) -> dict[str, Rows]:
        """In order of name. Requests with no name are left out."""
        rows = np.argsort(self.codes.astype(np.min_scalar_type(len(self.names))), kind="stable")  # By radix.
        parts = np.split(rows, np.flatnonzero(np.diff(self.codes[rows])) + 1)
        groups = {self.at(part[0]): part for part in parts if part.size}
        return {name: groups[name] for name in sorted(groups) if name}

    def commonest(self) -> str:
        """Of equals, the one that came first. Empty if no request has a name."""
        groups = self.groups()
        return max(groups, key=lambda name: (len(groups[name]), -groups[name][0]), default="")

    def renamed(self, rename: Callable[[str], str]) -> "Labels":
        return _merged(map(rename, self.names), self.codes)

    def otherwise(self, others: "Labels") -> "Labels":
        """Where a request has no name here, it takes the one that it has there."""
        codes = np.where(self.where(), self.codes, others.codes + len(self.names))
        return _merged([*self.names, *others.names], codes)

    def without(self, unnamed: Mask) -> "Labels":
        return _merged([*self.names, ""], np.where(unnamed, len(self.names), self.codes))


class Requests(Struct, frozen=True):
    """The fields of Record that a report needs. NaN means unknown."""

    scheduled_s: Values
    latency_s: Values
    ttft_s: Values
    time_per_token_s: Values
    lag_s: Values
    prompt_tokens: Values
    cached_tokens: Values
    output_tokens: Values
    emulated: Values
    status: Values
    workload: Labels
    origin: Labels
    cell: Labels
    affinity: Labels
    error: Labels
    error_detail: Labels
    priority: Labels
    tenant: Labels
    failed: Mask

    def __len__(self) -> int:
        return len(self.failed)

    def __getitem__(self, rows: Rows | Mask) -> Self:
        return type(self)(*(column[rows] for column in structs.astuple(self)))

    @classmethod
    def pooled(cls, runs: Iterable[Self]) -> Self:
        return cls.joined(run.batch() for run in runs)

    def batch(self) -> Batch:
        columns = {name: getattr(self, name) for name in COLUMNS}
        return columns | {name: columns[name].tolist() for name in _LABELS.intersection(COLUMNS)}

    @classmethod
    def joined(cls, batches: Iterable[Batch]) -> Self:
        builders = {name: _LabelsBuilder() if name in _LABELS else _ValuesBuilder() for name in COLUMNS}
        for batch in batches:
            for name, builder in builders.items():
                builder.extend(batch[name])
        columns: dict[str, Any] = {name: builders.pop(name).build() for name in COLUMNS}
        return cls(**columns, failed=columns["error"].where())

    def succeeded(self, rows: Rows) -> Rows:
        return rows[~self.failed[rows]]


COLUMNS = [name for name in Requests.__struct_fields__ if name in Record.__struct_fields__]
_LABELS = {field.name for field in structs.fields(Record) if field.type is str}


class _ValuesBuilder:
    def __init__(self) -> None:
        self._bytes = bytearray()  # It grows in place, where parts that are joined would be held twice.

    def extend(self, values: Sequence[float | None]) -> None:
        self._bytes += np.array(values, dtype=float).data

    def build(self) -> Values:
        return np.frombuffer(self._bytes, dtype=np.float64)


class _LabelsBuilder:
    def __init__(self) -> None:
        self._codes: defaultdict[str, int] = defaultdict(count().__next__)
        self._bytes = bytearray()

    def extend(self, names: Iterable[str]) -> None:
        self._bytes += np.fromiter(map(self._codes.__getitem__, names), dtype=np.int32).data

    def build(self) -> Labels:
        return Labels(list(self._codes), np.frombuffer(self._bytes, dtype=np.int32))


def _merged(names: Iterable[str], codes: NDArray[np.int32]) -> Labels:
    """From names that may repeat."""
    builder = _LabelsBuilder()
    builder.extend(names)
    return builder.build()[codes.astype(np.intp)]
