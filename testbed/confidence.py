"""The one kind of confidence interval that comparisons and simulations give."""

import math
import statistics
from collections.abc import Sequence

from scipy.special import stdtrit

CONFIDENCE = 0.95


def margin_of(values: Sequence[float]) -> float | None:
    """Half of the interval for their mean, by Student's t. One value has none."""
    if (count := len(values)) < 2:
        return None
    return float(stdtrit(count - 1, (1 + CONFIDENCE) / 2)) * statistics.stdev(values) / math.sqrt(count)
