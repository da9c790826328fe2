"""The samples of what users store, as released."""

from pathlib import Path

import pytest

VERSION_1 = Path(__file__).parents[1] / "formats" / "version-1"


def holds(now, then):
    """Later releases may add to a JSON document, and change nothing."""
    if isinstance(then, dict):
        return all(holds(now[key], value) for key, value in then.items())
    if isinstance(then, list):
        return len(now) == len(then) and all(map(holds, now, then))
    return now == (pytest.approx(then) if isinstance(then, float) else then)
