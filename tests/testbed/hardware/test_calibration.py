"""The timing model of a testbed's cell, and fitting one to a server."""

import json
from dataclasses import replace

import pytest

from loadgen.sessions import Lengths
from loadgen.workloads import mean_lengths
from servers.timing import COSTS, Timing
from testbed.commands.calibrate import command
from testbed.errors import UserError
from testbed.fleet.emulation import timings_of
from testbed.fleet.spec import CellSpec, load_testbed
from testbed.hardware import calibration
from testbed.hardware.calibration import fit_hardware, fit_rates, predicted_mean_s, typical_batches
from testbed.hardware.fitting import FREE_OF_COST, ClosedLoop
from testbed.hardware.profile import load_profile
from tests.support.servers import running_server

H100S = load_profile("qwen3-32b-2xh100").timing()


def test_a_cells_timing_follows_its_settings_and_its_flags():
    cell = CellSpec(speed=2, max_num_seqs=4, args=("--decode-rate", "10", "--cache-tokens=0", "--no-agent"))
    assert timings_of(cell) == [Timing(max_num_seqs=4, cache_tokens=0).with_rates(20, 10_000, 20_000)]
    with pytest.raises(UserError, match="--batch-rate in a cell's `args` takes a number above 0, not 'x'"):
        timings_of(CellSpec(args=("--batch-rate", "x")))


@pytest.mark.parametrize(
    ("timing", "lengths", "tolerance"),
    [
        (Timing(max_num_seqs=8).with_rates(prefill_rate=2000), Lengths(200, 50), 0.02),
        (H100S, Lengths(9_000, 200), 0.05),
    ],
    ids=["bound by seats", "bound by memory"],
)
def test_the_capacity_of_an_emulated_server_is_what_its_model_completes(timing, lengths, tolerance):
    fewer_s, more_s = (predicted_mean_s(timing, [(0, lengths)] * count) for count in (400, 1_200))
    assert timing.capacity_rps(*lengths) == pytest.approx(400 / (more_s - fewer_s), rel=tolerance)


def test_a_lone_requests_time_is_what_its_model_takes():
    assert H100S.alone_s(20_000, 300) == pytest.approx(predicted_mean_s(H100S, [(0, Lengths(20_000, 300))]))


@pytest.mark.parametrize(("rates", "seats"), [((25, 180, 600), 8), ((400, 30_000, 90_000), 64)])
def test_the_fit_recovers_a_servers_rates(rates, seats):
    true = Timing(max_num_seqs=seats).with_rates(*rates)
    measured_s = {b: b.mean_times_s(true)[0] for b in typical_batches(seats, mean_lengths("mixed"))}
    fit = fit_rates(measured_s, seats)
    assert [1 / getattr(fit.timing, cost) for cost in COSTS[:3]] == pytest.approx(rates, rel=0.01)
    assert fit.typical_error < 0.001


def test_the_fit_recovers_all_of_a_servers_costs_and_its_token_budget():
    true = replace(H100S, max_num_seqs=32, max_num_batched_tokens=4_096)
    batches = typical_batches(32, mean_lengths("mixed"))
    batches += calibration.long_batches(calibration.longest_request(true, true.max_model_len), 32)
    templated = {b: ClosedLoop(b.clients, b.prompt_tokens + 7, b.output_tokens) for b in batches}
    measured_s = {batch: served.mean_times_s(true)[0] for batch, served in templated.items()}
    sizes = replace(FREE_OF_COST, max_num_seqs=32).with_memory(true.cache_tokens)
    found = fit_hardware(measured_s, sizes, None, template_tokens=7).timing
    assert [getattr(found, c) for c in COSTS] == pytest.approx([getattr(true, c) for c in COSTS], rel=0.01)
    assert found.max_num_batched_tokens == 4_096


def test_calibrate_prints_a_testbed_file_for_the_server_that_it_measured(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(calibration, "ROUNDS", 1)
    options = {"max_num_seqs": 2, "workload": "sand", "scale": 0.3, "duration": 0.2}
    with running_server("emulated", "--max-num-seqs", 2, "--decode-rate", 200) as url:
        command(f"{url}/v1", **options)
        (tmp_path / "t.yaml").write_text(capsys.readouterr().out)
        command(url, **options, json=True)
        with pytest.raises(UserError, match="serves emulated, not 'other'"):
            command(url, **options, model="other")
    (timing,) = timings_of(load_testbed(tmp_path / "t.yaml").cells["calibrated"])
    # A busy machine only slows a server, so the fit is bounded on that side alone.
    assert timing.max_num_seqs == 2
    assert predicted_mean_s(timing, [(0, Lengths(36, 9))]) > 0.5 * 9 / 200
    assert json.loads(capsys.readouterr().out)["test"]["measured_mean_s"] >= 2 / 200


def test_calibrate_saves_a_hardware_file_with_the_sizes_that_the_server_publishes(
    tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr(calibration, "ROUNDS", 1)
    monkeypatch.setattr(calibration, "LONG_S", 0.05)
    options = {"max_num_seqs": 2, "workload": "sand", "scale": 0.3, "duration": 0.2, "json": True}
    with running_server("emulated", "--hardware", "qwen3-32b-4xh100", "--cache-tokens", 5_000) as url:
        with pytest.raises(UserError, match="cannot write"):
            command(url, **options, save=tmp_path / "absent" / "mine.yaml")
        command(url, **options, save=tmp_path / "mine.yaml")
    assert json.loads(capsys.readouterr().out).keys() >= {"decode_rate", "batch_rate", "prefill_rate", "test"}
    profile = load_profile(str(tmp_path / "mine.yaml"))
    assert (profile.kv_cache_tokens, profile.max_model_len, profile.max_num_seqs) == (4_992, 4_992, 2)
    assert profile.timing().alone_s(36, 9) > 0.5 * 9 * 0.0097 and profile.error.measurements == 2


@pytest.mark.parametrize("paged", [True, False])
def test_the_fit_tells_memory_that_holds_requests_back_from_a_mere_cache(paged):
    true = replace(H100S.with_memory(8_192), max_num_seqs=32, paged=paged)
    measured_s = {b: b.mean_times_s(true)[0] for b in typical_batches(32, mean_lengths("boulder"))}
    sizes = replace(FREE_OF_COST, max_num_seqs=32).with_memory(8_192)
    assert fit_hardware(measured_s, sizes, 8_192, template_tokens=0).timing.paged is paged
