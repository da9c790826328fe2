"""Fitting a testbed to a machine. No GPU takes part: a script stands in for nvidia-smi."""

import pytest

from testbed.errors import RunError, UserError
from testbed.fleet.launch import Choices, choose_testbed
from testbed.fleet.layout import batch_size, plan_servers
from testbed.fleet.local import local_fleet
from testbed.fleet.machine import Machine, this_machine
from testbed.fleet.spec import CellSpec, Engine, TestbedSpec

LAPTOP = Machine(cores=8, has_torch=True)


@pytest.fixture
def machine_with(tmp_path, monkeypatch):
    def machine_with(gpus, vllm=True, visible=None):
        scripts = {"nvidia-smi": "".join(f"echo {index}\n" for index in range(gpus)) or "exit 9"}
        for name, script in (scripts | ({"vllm": ""} if vllm else {})).items():
            (tmp_path / name).write_text(f"#!/bin/sh\n{script}")
            (tmp_path / name).chmod(0o755)
        monkeypatch.setenv("PATH", str(tmp_path))
        monkeypatch.delenv("DLB_VLLM", raising=False)
        monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
        if visible is not None:
            monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
        return this_machine()

    return machine_with


def default_servers(machine, engine=None):
    return plan_servers(choose_testbed(Choices(engine=engine), machine)[0], machine)


def vllm_servers(machine, **cells):
    return plan_servers(TestbedSpec(engine=Engine.VLLM, cells=cells), machine)


def flags(server):
    return dict(word.split("=", 1) for word in server.arguments if "=" in word)


@pytest.mark.parametrize(
    ("gpus", "vllm", "note"),
    [
        (1, True, "Engine: vllm, because vLLM is installed and there is a GPU"),
        (0, True, "Engine: torch, because there is no NVIDIA GPU"),
        (1, False, "Engine: torch, because vLLM is not installed"),
    ],
)
def test_the_engine_is_vllm_only_if_it_is_installed_and_has_a_gpu(machine_with, gpus, vllm, note):
    spec, (said,) = choose_testbed(Choices(), machine_with(gpus, vllm))
    assert said.startswith(note)
    assert f"Engine: {spec.engine}," in note


def test_each_gpu_gets_a_server_of_its_own(machine_with):
    servers = default_servers(machine_with(4))
    assert [server.environment["CUDA_VISIBLE_DEVICES"] for server in servers] == ["0", "1", "2", "3"]
    assert [server.cell for server in servers] == ["us-east"] * 3 + ["eu-west"]
    assert {server.turn for server in servers} == {0}
    assert not any("--gpu-memory-utilization" in flags(server) for server in servers)


def test_servers_on_one_gpu_divide_its_memory_and_start_in_turn(machine_with):
    servers = default_servers(machine_with(1))
    assert [(server.gpus, server.turn) for server in servers] == [(("0",), 0), (("0",), 1)]
    assert 0.8 < sum(float(flags(server)["--gpu-memory-utilization"]) for server in servers) <= 0.9


def test_gpu_numbers_count_within_those_that_are_visible(machine_with):
    servers = vllm_servers(machine_with(8, visible="6,4"), a=CellSpec(gpus=(1, 0)))
    assert [server.gpus for server in servers] == [("4",), ("6",)]


def test_a_server_with_several_gpus_splits_the_model_over_them(machine_with):
    servers = vllm_servers(machine_with(4), a=CellSpec(servers=2, gpus=(0, 1, 2, 3)))
    assert [server.environment["CUDA_VISIBLE_DEVICES"] for server in servers] == ["0,1", "2,3"]
    assert [flags(server)["--tensor-parallel-size"] for server in servers] == ["2", "2"]


def test_a_cell_that_names_no_gpu_avoids_those_that_others_name(machine_with):
    servers = vllm_servers(machine_with(2), a=CellSpec(), b=CellSpec(gpus=(0,)))
    assert [server.gpus for server in servers] == [("1",), ("0",)]


def test_a_cells_own_flags_replace_ours(machine_with):
    own = ("--gpu_memory_utilization", "0.3", "--max-model-len=4096")
    server, _ = vllm_servers(machine_with(1), a=CellSpec(servers=2, args=own))
    assert " ".join(own) in " ".join(server.arguments)
    assert "--max-model-len=auto" not in server.arguments
    assert "--gpu-memory-utilization" not in flags(server)


def test_a_gpu_that_is_not_there_is_the_users_mistake(machine_with):
    with pytest.raises(
        UserError, match="cell a asks for GPU 2, but this machine shows only 2, numbered from 0"
    ):
        vllm_servers(machine_with(2), a=CellSpec(gpus=(2,)))


def test_vllm_with_no_gpu_runs_two_servers_that_divide_the_cores():
    servers = default_servers(Machine(cores=8, has_vllm=True), Engine.VLLM)
    assert [(flags(s)["--device"], flags(s)["--threads"]) for s in servers] == [("cpu", "4")] * 2


@pytest.mark.parametrize("cores", [1, 2, 16])
def test_the_default_cells_are_unequal_and_apart(cores):
    spec, _ = choose_testbed(Choices(), Machine(cores, has_torch=True))
    large, small = (cell.server_count * cell.max_num_seqs for cell in spec.cells.values())
    assert large > small
    assert spec.round_trip_ms(*spec.cells) > 0


@pytest.mark.parametrize(("engine", "advice"), [(Engine.VLLM, "DLB_VLLM"), (Engine.TORCH, r"\[cpu\] extra")])
def test_an_engine_that_is_not_installed_says_how_to_get_it(engine, advice):
    with pytest.raises(UserError, match=advice):
        default_servers(Machine(cores=2), engine)


def test_emulated_servers_stand_in_for_the_model_that_real_ones_serve():
    cells = {"a": CellSpec(engine=Engine.TORCH), "b": CellSpec(engine=Engine.EMULATED)}
    real, emulated = plan_servers(TestbedSpec(cells=cells), LAPTOP)
    assert flags(real)["--model"] == flags(emulated)["--model"] != "emulated"


@pytest.mark.parametrize("args", [("--max-num-seqs", "5"), ("--max_num_seqs=5",)])
def test_a_batch_size_given_as_a_flag_is_the_one_to_measure_with(args):
    assert batch_size(CellSpec(args=args), None) == 5


def test_options_override_the_file_and_keep_the_fleets_shape(tmp_path):
    (tmp_path / "t.yaml").write_text(
        "version: 1\nmodel: big\ncells: {a: {engine: vllm, gpus: [0, 1], args: [--x], max_num_seqs: 9}}"
    )
    choices = Choices(tmp_path / "t.yaml", Engine.EMULATED, "small", "random", 5)
    spec, notes = choose_testbed(choices, LAPTOP)
    assert spec.cells["a"] == CellSpec(engine=Engine.EMULATED, servers=2, max_num_seqs=9)
    assert (spec.model, spec.policy, spec.load.duration_s) == ("small", "random", 5)
    assert "Leaving out the args and gpus of cell a, meant for another engine" in notes


def test_vllm_itself_receives_its_gpu_and_its_share(machine_with, tmp_path):
    machine = machine_with(2)
    (tmp_path / "vllm").write_text('#!/bin/sh\necho "GPU $CUDA_VISIBLE_DEVICES: $*"; exit 1')
    cell = CellSpec(servers=2, gpus=(1,), max_num_seqs=9, args=("--", "--dtype", "half"))
    spec = TestbedSpec(engine=Engine.VLLM, model="m", cells={"a": cell})
    with pytest.raises(RunError) as caught, local_fleet(spec, tmp_path, machine=machine):
        pass
    for words in "GPU 1: serve m ", "--max-num-seqs 9", "--dtype half", "--gpu-memory-utilization=0.438":
        assert words in str(caught.value)
    assert not (tmp_path / "logs" / "a-server-1.log").exists()  # Its turn never came.
