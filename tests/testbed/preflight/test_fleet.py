"""What `dlb demo`, `up` and `compare` find before they download. No GPU takes part."""

import re
from contextlib import contextmanager
from pathlib import Path

import pytest

from servers.vllm import flag_values
from testbed.commands import compare, demo, up
from testbed.errors import UserError
from testbed.fleet import launch
from testbed.fleet.layout import plan_servers
from testbed.fleet.spec import Engine
from tests.support.gpus import card

OLD = card(80, driver="570.133.20")


@pytest.fixture
def started(monkeypatch):
    """Goes as far as the download, and gives each server's GPUs and its share of their memory."""
    monkeypatch.setattr(launch, "download", lambda model: None)

    @contextmanager
    def local_fleet(spec, folder, machine, **_):
        yield plan_servers(spec, machine)

    monkeypatch.setattr(launch, "local_fleet", local_fleet)

    def started(model, cells=None):
        Path("t.yaml").write_text(f"version: 1\nengine: vllm\ncells: {cells}")
        with launch.launch(launch.Choices(cells and Path("t.yaml"), Engine.VLLM, model), None) as (
            servers,
            _,
        ):
            shares = (flag_values(server.arguments).get("--gpu-memory-utilization") for server in servers)
            return [f"{'+'.join(s.gpus)} {share or 'all'}" for s, share in zip(servers, shares, strict=True)]

    return started


@contextmanager
def refused(cause):
    with pytest.raises(UserError, match=cause) as refusal:
        yield
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize("command", [demo, up, compare])
@pytest.mark.parametrize(
    ("gpu", "model", "cause"),
    [
        (OLD, "org/8b", r"driver is 570\.133\.20, .* needs R580 or newer: upgrade the driver"),
        (card(32, capability="7.0"), "org/8b", r"compute capability 7\.0, .* use a newer GPU"),
        (card(24), "org/32b", r"needs 62\.5 GiB .* has 24\.0 GiB free .*: choose a smaller or quantised"),
        (card(80, used_gib=70), "org/8b", r"has 10\.0 GiB free of 80\.0 GiB: stop what else uses it"),
        (card(80), "gated/tiny", "is gated: accept its terms at .*/gated/tiny, and set HF_TOKEN"),
        (card(80), "org/32b", r"would take 61\.2 GiB .* has 40\.0 GiB free: make room, or set HF_HUB_CACHE"),
    ],
)
def test_each_failure_is_one_line_before_any_download(machine, hub, free_disk, command, gpu, model, cause):
    machine(gpu)
    free_disk(40)
    with refused(cause):
        command.command(model=model)
    assert {*hub.fetched} <= {"config.json"}
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("gpus", "model", "servers"),
    [
        ([card(24)], "org/8b", ["0 all"]),
        ([card(80)], "org/8b", ["0 0.438", "0 0.438"]),
        ([card(80, used_gib=20)], "org/8b", ["0 0.337", "0 0.337"]),
        ([card(38)], "org/8b", ["0 all"]),  # Two would fit, with next to no KV memory.
        ([card(17)], "org/8b", ["0 all"]),
        (3 * [card(24)], "org/8b", ["0 all", "1 all", "2 all"]),
        ([card(24), card(24, used_gib=20), card(24, used_gib=3)], "org/8b", ["0 all", "2 0.825"]),
        ([card(8), card(80)], "org/8b", ["1 0.438", "1 0.438"]),
        (4 * [card(40)], "org/32b", ["0+1 all", "2+3 all"]),
        (5 * [card(24)], "org/32b", ["0+1+2+3 all"]),
        (2 * [card(24)], "org/32b-awq", ["0 all", "1 all"]),
        ([card("[N/A]")], "org/32b", ["0 0.438", "0 0.438"]),
        ([card("[Insufficient Permissions]")], "org/8b", ["0 0.438", "0 0.438"]),
    ],
)
def test_the_default_fleet_is_one_that_fits(machine, started, gpus, model, servers):
    machine(*gpus)
    assert started(model) == servers


def test_a_smaller_fleet_and_an_unchecked_gpu_are_said_to_be_so(machine, started, capsys):
    machine(card(24))
    started("org/8b")
    assert "Free GPU memory holds 1 server, so the routers have no choice" in capsys.readouterr().err
    machine(card("[N/A]"))
    started("org/8b")
    assert "Memory is not checked on GPU 0" in capsys.readouterr().err


def test_only_the_visible_gpus_count(machine, started, monkeypatch):
    machine(card(80), card(24), card(80, used_gib=79), card(24))
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,2,GPU-1")
    assert started("org/8b") == ["3 all", "GPU-1 all"]
    with refused("needs 62.5 GiB"):
        started("org/32b")


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ("{a: {servers: 2, gpus: [0]}}", "leaves 10.5 GiB for one of its 2 servers: put fewer servers"),
        ("{a: {gpus: [0]}, b: {gpus: [0]}}", "put fewer servers"),
        ("{a: {args: [--max-model-len, 128K]}}", r"KV 16\.0 GiB.*: shorten the context"),
        ("{a: {args: [--gpu_memory_utilization=0.5]}}", "leaves 12.0 GiB for it: raise --gpu-memory-util"),
        ("{a: {servers: 2, gpus: [0], args: [--gpu-memory-utilization, 0.8]}}", "leaves 4.8 GiB"),
        ("{a: {args: [-tp, 2]}}", "split over 2 GPUs, and is given 1"),
        ("{a: {servers: 1, gpus: [0, 1, 2]}}", "32 attention heads of org/8b do not divide among 3 GPUs"),
        ("{a: {args: [--dtype, float32]}}", r"weights 30\.0 GiB"),
    ],
)
def test_a_files_fleet_is_never_changed_to_fit(machine, started, cells, cause):
    machine(*3 * [card(24)])
    with refused(cause):
        started("org/8b", cells)


@pytest.mark.parametrize(
    "cell",
    [
        "{servers: 1, gpus: [0, 1]}",
        "{servers: 1, gpus: [0, 1], args: [-pp, 2]}",
        "{args: [--quantization, fp8]}",
        "{args: [--cpu-offload-gb, 20]}",
        "{args: [--config, mine.yaml]}",
    ],
)
def test_flags_that_make_a_model_smaller_on_a_gpu_let_it_start(machine, started, cell):
    machine(card(48), card(48))
    with refused("needs 62.5 GiB"):
        started("org/32b", "{a: {}}")
    assert len(started("org/32b", f"{{a: {cell}}}")) == 1


def test_a_cell_that_names_no_gpu_avoids_one_in_use(machine, started):
    machine(card(80, used_gib=70), card(80))
    assert started("org/8b", "{a: {servers: 2}}") == ["1 0.438", "1 0.438"]


def test_an_old_driver_will_do_for_a_vllm_of_an_older_cuda_or_with_nvidias_compatibility(
    machine, started, monkeypatch
):
    machine(OLD)
    (torch := Path("venv/lib/python3.12/site-packages/torch")).mkdir(parents=True)
    (torch / "version.py").write_text("cuda: Optional[str] = '12.9'\n")
    assert started("org/8b")
    (torch / "version.py").write_text("cuda: Optional[str] = '13.0'\n")
    with refused("R580"):
        started("org/8b")
    monkeypatch.setenv("VLLM_ENABLE_CUDA_COMPATIBILITY", "1")
    assert started("org/8b")


def test_the_checks_can_be_skipped(machine, started, free_disk, monkeypatch):
    machine(OLD)
    free_disk(1)
    monkeypatch.setenv("DLB_SKIP_CHECKS", "1")
    assert started("org/32b") == ["0 0.438", "0 0.438"]


def test_a_dry_run_needs_no_vllm_and_counts_its_size_beside_the_models(machine, hub, free_disk, capsys):
    def dry_run():
        demo.command(engine=Engine.VLLM, model="org/8b", dry_run=True)

    machine(vllm=False)
    with refused("needs an NVIDIA GPU, and nvidia-smi is not on PATH"):
        dry_run()
    machine(OLD, vllm=False)
    with refused("R580"):
        dry_run()
    machine(card(24), vllm=False)
    free_disk(20)
    with refused(re.escape("org/8b and vLLM would take 27.2 GiB")):
        dry_run()
    free_disk(30)
    dry_run()
    assert "To download: org/8b, 15.0 GiB; vLLM, 12.0 GiB" in capsys.readouterr().err
    assert {*hub.fetched} == {"config.json"}
    assert not Path("runs").exists()
