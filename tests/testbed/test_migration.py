"""`dlb migration` finds an effect that was planted, and claims none where there is none."""

import json
import math
import re
from random import Random

import pytest

from testbed.commands.migration import command
from testbed.errors import UserError
from testbed.migration.effect import analyse
from testbed.migration.panel import Interval, read_panel

SMALL = """endpoint,period,rps,mean_s
a,before,10,2.1
a,before,12,2.25
a,before,9,1.9
a,after,11,1.7
a,after,14,1.85
a,after,10,1.5
"""


def planted(seed, change, endpoints, rows=60, memory=0.0):
    """Demand doubles at the change, which alone adds 23% to latency. Noise lingers by `memory`."""
    rng = Random(seed)
    for endpoint in range(endpoints):
        base, usual_rps, noise = rng.lognormvariate(0, 1.5), rng.lognormvariate(3, 0.5), 0.0
        for row in range(rows):
            after = row >= rows // 2
            rps = usual_rps * (1 + after) * rng.lognormvariate(0, 0.4)
            noise = memory * noise + rng.gauss(0, 0.05)
            latency = base * rps**0.3 * (1 + change * after) * math.exp(noise)
            yield Interval(f"e{endpoint}", after, rps, rps, {"mean": latency})


def run(tmp_path, capsys, text):
    (path := tmp_path / "figures.csv").write_text(text)
    command(path, json=True)
    out, err = capsys.readouterr()
    return json.loads(out), err


def test_a_planted_effect_is_recovered_though_latency_itself_rose(tmp_path, capsys):
    lines = [
        f"{i.endpoint},{i.after},{i.rps},{i.latencies['mean']},{3e3 * i.latencies['mean']}"
        for i in planted(0, -0.13, endpoints=20)
    ]
    found, _ = run(tmp_path, capsys, "\n".join(["endpoint,period,rps,mean_s,p90_ms", *lines]))
    assert (found["endpoints"], found["rows"], found["clustered_by"]) == (20, 1200, "endpoint")
    mean = found["effects"]["mean"]
    assert -0.145 < mean["low"] < -0.13 < mean["high"] < -0.115
    assert mean["demand_elasticity"] == pytest.approx(0.3, abs=0.01)
    assert found["effects"]["p90"] == pytest.approx(mean)
    command(tmp_path / "figures.csv")
    assert f"{mean['change']:+.1%}   {mean['low']:+.1%} to {mean['high']:+.1%}" in capsys.readouterr().out


@pytest.mark.parametrize("endpoints", [1, 4, 15])
def test_lingering_noise_is_seldom_taken_for_an_effect(endpoints):
    found = [analyse([*planted(seed, 0, endpoints, 200, memory=0.8)]) for seed in range(60)]
    assert sum(not analysis.effects["mean"].within_noise for analysis in found) <= 9


def test_heavier_rows_count_for_more():
    light = [i._replace(endpoint="light", weight=1) for i in planted(0, 0.5, 1)]
    heavy = [i._replace(weight=1000) for i in planted(1, -0.2, 1)]
    assert analyse(light + heavy).effects["mean"].change == pytest.approx(-0.2, abs=0.03)


def test_a_spreadsheets_copy_gives_the_same_result_and_skipped_rows_are_counted(tmp_path, capsys):
    clean, _ = run(tmp_path, capsys, SMALL)
    saved = (
        SMALL.replace(",", ";").replace(".", ",").replace("mean_s", "Mean latency (s)").replace("af", "Af")
    )
    more = "a;during;9;5\na;after;0;\nb;after;3;1\n"
    found, err = run(tmp_path, capsys, "\ufeffOur rollout\n" + saved + more)
    assert found == clean
    assert "4 rows: 1 title, 1 during the change, 1 with a gap or no traffic, 1 of an endpoint" in err


def test_steady_demand_has_no_elasticity(tmp_path, capsys):
    found, _ = run(tmp_path, capsys, re.sub(r",\d+,", ",10,", SMALL))
    assert found["effects"]["mean"]["demand_elasticity"] is None
    assert found["effects"]["mean"]["change"] < -0.15


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (SMALL.replace("rps", "load"), "line 1: these columns are missing: rps"),
        (SMALL.replace("2.25", "fast"), "line 3: mean_s 'fast' is not a plain number"),
        (SMALL.replace("2.25", "-1"), "line 3: mean_s '-1' is not a plain number"),
        (SMALL.replace("a,after,14", "a,later,14"), "line 6: period 'later' is not before, during or after"),
        (SMALL.replace("after", "before"), "no endpoint has figures both before and after"),
        (SMALL.replace("mean_s", "mean_s,mean_ms"), "two columns give mean"),
        (re.sub(r"after,\d+", "after,20", re.sub(r",\d+,", ",10,", SMALL)), "cannot be told apart"),
        ("endpoint,period,rps,p50\na,0,1,2\na,1,2,1", "2 rows are too few"),
        ("", "no endpoint has figures"),
    ],
)
def test_a_mistake_is_named(tmp_path, text, cause):
    (path := tmp_path / "figures.csv").write_text(text)
    with pytest.raises(UserError, match=re.escape(cause)):
        analyse(read_panel(path).intervals)
