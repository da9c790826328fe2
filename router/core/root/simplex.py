"""Euclidean projection onto the probability simplex."""

from collections.abc import Sequence


def project(point: Sequence[float]) -> list[float]:
    """The nearest vector of probabilities.

    It is max(point − θ, 0) for the one θ that makes the sum 1. Going down the sorted coordinates, each
    joins the positive ones until the first that the shift would take below zero.
    """
    total = shift = 0.0
    for count, value in enumerate(sorted(point, reverse=True), start=1):
        total += value
        if count > 1 and value <= (total - 1) / count:
            break
        shift = (total - 1) / count
    return [max(value - shift, 0.0) for value in point]
