"""The timing model of a testbed's cell, and fitting one to a server."""

import json
from dataclasses import replace

import pytest

from loadgen.workloads import Lengths, mean_lengths
from servers.timing import Timing
from testbed.commands.calibrate import command
from testbed.errors import UserError
from testbed.fleet import calibration
from testbed.fleet.calibration import fit, plan_batches, predicted_mean_s
from testbed.fleet.emulation import emulated_capacity_rps, timing_of
from testbed.fleet.spec import CellSpec, load_testbed
from tests.support.servers import running_server


def test_a_cells_timing_follows_its_settings_and_its_flags():
    cell = CellSpec(speed=2, max_num_seqs=4, args=("--decode-rate", "10", "--cache-tokens=0", "--no-agent"))
    assert timing_of(cell) == Timing(20, 10_000, 20_000, max_num_seqs=4, cache_tokens=0)
    with pytest.raises(UserError, match="--batch-rate in a cell's `args` takes a number above 0, not 'x'"):
        timing_of(CellSpec(args=("--batch-rate", "x")))


def test_the_capacity_of_an_emulated_server_is_what_its_model_completes():
    timing, lengths, count = Timing(max_num_seqs=8, prefill_rate=2000), Lengths(200, 50), 800
    drained_s = 2 * predicted_mean_s(timing, [(0, lengths)] * count)
    assert emulated_capacity_rps(timing, lengths) == pytest.approx(count / drained_s, rel=0.02)


@pytest.mark.parametrize("true", [Timing(25, 180, 600, 8), Timing(400, 30_000, 90_000, 64)], ids=str)
def test_the_fit_recovers_a_servers_rates(true):
    batches = plan_batches(true.max_num_seqs, mean_lengths("mixed"))
    measured_s = {b: predicted_mean_s(true, [(0, b.lengths)] * b.requests) for b in batches}
    found, error = fit(measured_s, replace(Timing(), max_num_seqs=true.max_num_seqs))
    for rate in "decode_rate", "batch_rate", "prefill_rate":
        assert getattr(found, rate) == pytest.approx(getattr(true, rate), rel=0.01)
    assert error < 0.001


def test_calibrate_prints_a_testbed_file_for_the_server_that_it_measured(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(calibration, "ROUNDS", 1)
    options = {"max_num_seqs": 2, "workload": "sand", "scale": 0.3, "duration": 0.2}
    with running_server("emulated", "--max-num-seqs", 2, "--decode-rate", 200) as url:
        command(f"{url}/v1", **options)
        (tmp_path / "t.yaml").write_text(capsys.readouterr().out)
        command(url, **options, json=True)
        with pytest.raises(UserError, match="serves emulated, not 'other'"):
            command(url, **options, model="other")
    timing = timing_of(load_testbed(tmp_path / "t.yaml").cells["calibrated"])
    # A busy machine only slows a server, so the fit is bounded on that side alone.
    assert timing.max_num_seqs == 2
    assert predicted_mean_s(timing, [(0, Lengths(36, 9))]) > 0.5 * 9 / 200
    assert json.loads(capsys.readouterr().out)["test"]["measured_mean_s"] >= 2 / 200
