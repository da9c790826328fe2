"""Hardware files, and the flags and keys that name them."""

import json
from dataclasses import replace

import pytest

from router.config.document import ConfigError
from servers.timing import Timing
from testbed.commands.hardware import command
from testbed.errors import UserError
from testbed.fleet.emulation import timings_of
from testbed.fleet.launch import Choices, choose_testbed
from testbed.fleet.layout import plan_servers
from testbed.fleet.machine import this_machine
from testbed.fleet.spec import load_testbed
from testbed.hardware.catalog import MEAN_ERROR, WORST_ERROR
from testbed.hardware.fitting import ClosedLoop
from testbed.hardware.flags import timing_from_flags
from testbed.hardware.profile import load_profile, shipped_names
from testbed.sim.from_file import case_of

SMALL, LARGE = "qwen3-32b-2xh100", "qwen3-32b-4xh100"


def test_every_shipped_profile_is_listed_with_its_error_and_its_credit(capsys):
    command(json=True)
    listed = json.loads(capsys.readouterr().out)
    assert listed.keys() >= {SMALL, LARGE, "llama3-70b-fp8-4xh100"}
    for profile in listed.values():
        assert profile["error"]["mean"] <= MEAN_ERROR and profile["error"]["worst"] <= WORST_ERROR
        assert "aiconfigurator" in profile["source"]
    command()
    table = capsys.readouterr().out
    assert all(name in table for name in shipped_names()) and f"{listed[SMALL]['error']['mean']:.1%}" in table


@pytest.mark.parametrize(("clients", "ttft_s", "tpot_s"), [(32, 1.06, 0.075), (128, 18.96, 0.157)])
def test_a_profile_has_the_cliff_that_was_measured_where_memory_fills(clients, ttft_s, tpot_s):
    """Two of the measurements in NVIDIA's aiconfigurator (Apache-2.0)."""
    whole_s, decoding_s = ClosedLoop(clients, 4_096, 128, 5).mean_times_s(load_profile(SMALL).timing())
    assert (whole_s, decoding_s) == pytest.approx((ttft_s + 127 * tpot_s, 127 * tpot_s), rel=0.1)


def test_flags_change_a_profiles_sizes_and_speed_and_without_one_give_the_three_rates():
    usual = load_profile(SMALL).timing()
    timing = timing_from_flags(SMALL.upper(), 2, {}, {"max_num_seqs": 8, "cache_tokens": 4_096})
    assert timing == replace(usual, max_num_seqs=8, cache_tokens=4_096, max_model_len=4_096).faster(2)
    assert timing.alone_s(1_000, 100) == pytest.approx(usual.alone_s(1_000, 100) / 2)
    assert timing_from_flags(None, 2, {"decode_rate": 50}, {}) == Timing().with_rates(100, 10_000, 20_000)


@pytest.mark.parametrize(
    ("name", "rates", "sizes", "cause"),
    [
        ("qwen3-32b-2xh10", {}, {}, f"unknown hardware 'qwen3-32b-2xh10'; did you mean '{SMALL}'"),
        ("", {}, {}, "unknown hardware"),
        ("absent.yaml", {}, {}, "absent.yaml: No such file"),
        (SMALL, {"batch_rate": 5}, {}, "cannot go with --batch-rate"),
        (SMALL, {}, {"max_model_len": 400_000}, "needs more KV memory than 300,000"),
        (SMALL, {}, {"cache_tokens": 0}, "a block or more"),
    ],
)
def test_flags_that_cannot_hold_are_refused(name, rates, sizes, cause):
    with pytest.raises(UserError, match=cause):
        timing_from_flags(name, None, rates, sizes)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("version: 1", "version: 2", "reads version 1, not 2"),
        ("base_ms: ", "base_ms: -", "step.base_ms: expected a value >="),
        ("prompt_token_us: ", "prompt_token_us: nan #", "step.prompt_token_us: expected a finite number"),
        ("context_token_ns: ", "context_token_ns: 5,4 #", "expected a number, found '5,4'"),
        ("base_ms", "base_s", "did you mean 'base_ms'"),
        ("kv_cache_tokens: ", "kv_cache_tokens: 1 #", "kv_cache_tokens must hold a block"),
    ],
)
def test_a_bad_constant_is_named(tmp_path, old, new, cause):
    (tmp_path / "mine.yaml").write_text(load_profile(SMALL).as_yaml().replace(old, new))
    with pytest.raises(ConfigError, match=cause):
        load_profile(str(tmp_path / "mine.yaml"))


def test_a_cells_servers_take_its_hardware_in_turn_from_names_or_files_beside_it(tmp_path):
    (tmp_path / "my gpus.yaml").write_text(load_profile(LARGE).as_yaml())
    (tmp_path / "t.yaml").write_text(
        f"version: 1\ncells: {{a: {{servers: 3, hardware: [{SMALL}, my gpus.yaml]}}}}"
    )
    spec = load_testbed(tmp_path / "t.yaml")
    assert timings_of(spec.cells["a"]) == [load_profile(name).timing() for name in (SMALL, LARGE, SMALL)]
    arguments = plan_servers(spec, this_machine())[1].arguments
    assert {"--engine=emulated", f"--hardware={tmp_path / 'my gpus.yaml'}"} <= set(arguments)


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        ("{hardware: h100}", r"t.yaml:2: cells.a.hardware\[0\]: unknown hardware 'h100'"),
        (f"{{hardware: {SMALL}, engine: vllm}}", "hardware: needs `engine: emulated`"),
        (f"{{hardware: {SMALL}, urls: ['127.0.0.1:1']}}", "hardware: is for servers that the testbed starts"),
        (f"{{hardware: [{SMALL}, {LARGE}], servers: 1}}", "names 2, and `servers` is only 1"),
        (f"{{hardware: {SMALL}, args: [--decode-rate, '5']}}", "`hardware` sets the timing"),
        (f"{{args: [--hardware, {SMALL}]}}", "give it as the cell's `hardware`"),
    ],
)
def test_a_cell_that_cannot_have_its_hardware_is_refused(tmp_path, cell, cause):
    (tmp_path / "t.yaml").write_text(f"version: 1\ncells: {{a: {cell}}}")
    with pytest.raises(ConfigError, match=cause):
        load_testbed(tmp_path / "t.yaml")


def test_the_flag_puts_the_default_fleet_on_the_hardware_with_its_full_batch():
    spec, _ = choose_testbed(Choices(hardware=SMALL), this_machine())
    assert {timing for cell in spec.cells.values() for timing in timings_of(cell)} == {
        load_profile(SMALL).timing()
    }


def test_the_flag_takes_the_place_of_a_files_rates(tmp_path):
    args = "[--decode-rate, 20, --cache-tokens, 4096, --prefill-rate=500]"
    (tmp_path / "t.yaml").write_text(
        f"version: 1\nengine: emulated\ncells: {{a: {{servers: 1, args: {args}}}}}"
    )
    spec, _ = choose_testbed(Choices(file=tmp_path / "t.yaml", hardware=SMALL), this_machine())
    assert timings_of(spec.cells["a"]) == [load_profile(SMALL).timing().with_memory(4_096)]


def test_a_context_that_holds_no_request_is_not_simulated(tmp_path):
    cell = f"{{hardware: {SMALL}, args: [--max-model-len, 4]}}"
    (tmp_path / "t.yaml").write_text(f"version: 1\ncells: {{a: {cell}}}")
    with pytest.raises(UserError, match="cell a: a context of 4 tokens"):
        case_of(load_testbed(tmp_path / "t.yaml"))
