import pytest

from router.core import formatting
from testbed.run.formatting import counted, duration, duration_beside, percent


@pytest.mark.parametrize(
    ("seconds", "shown"),
    [(None, "–"), (0.0042, "4.2 ms"), (0.9994, "999 ms"), (0.9996, "1.00 s"), (1234.56, "1,234.6 s")],
)
def test_a_time_has_the_unit_that_suits_it_once_it_is_rounded(seconds, shown):
    assert duration(seconds) == shown


def test_a_near_miss_does_not_read_as_the_limit():
    assert [duration_beside(each, 1) for each in (1.003, 1.2)] == ["1.003 s", "1.20 s"]


def test_only_none_is_0_percent_and_only_all_is_100():
    shares = 0, 1e-6, 0.254, 1 - 1e-6, 1
    assert [*map(percent, shares)] == ["0.0%", "<0.1%", "25.4%", ">99.9%", "100.0%"]
    assert [*map(formatting.percent, shares)] == ["0%", "<1%", "25%", ">99%", "100%"]


def test_a_count_agrees_with_its_noun():
    assert [counted(1, "leaf"), counted(2, "leaf"), counted(1000, "run")] == [
        "1 leaf",
        "2 leaves",
        "1,000 runs",
    ]
