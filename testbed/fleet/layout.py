"""Fits a testbed to a machine: the default fleet, and each server's engine, GPUs, threads and flags."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from servers.gpus import IN_SMI_ORDER, Gpu
from servers.settings import DEFAULT_MODEL
from servers.timing import Timing
from servers.vllm import flag_values
from testbed.errors import UserError
from testbed.fleet.machine import Machine
from testbed.fleet.spec import CellSpec, Engine, TestbedSpec, process_name
from testbed.preflight import SKIP

GPU_MEMORY_SHARE = 0.9  # The most of a GPU that its servers divide.
SPARE_SHARE = 0.05  # What is left free on a GPU that other programs use.
CUDA_CONTEXT_SHARE = 0.025  # What each further server on a GPU needs besides.
MAX_THREADS = 8  # A small model gains nothing from more.

_CPU_BATCH = 8
_GPU_BATCH = 256
_UNKNOWN_BATCH = 32


@dataclass(frozen=True)
class ServerPlan:
    name: str
    cell: str
    engine: Engine
    arguments: tuple[str, ...]  # For `dlb server`.
    gpus: tuple[str, ...]
    # vLLM sizes its cache from the memory that it sees go while it starts, so on one GPU servers take turns.
    turn: int

    @property
    def environment(self) -> dict[str, str]:
        """The fleet was checked as a whole, before its first server took any memory."""
        return {"CUDA_VISIBLE_DEVICES": ",".join(self.gpus), **IN_SMI_ORDER, SKIP: "1"} if self.gpus else {}


def default_testbed(engine: Engine, machine: Machine) -> TestbedSpec:
    """Two unequal cells an ocean apart. Demand is equal, so the smaller one has reason to send some away."""
    on_gpus = engine is Engine.VLLM and bool(machine.gpus)
    if on_gpus:
        servers = max(2, len(machine.gpus))
    elif engine is Engine.VLLM or (engine is Engine.TORCH and machine.cores < 4):
        servers = 2
    else:
        servers = 3
    return TestbedSpec(engine=engine, cells=two_cells(servers, on_gpus), rtt_ms={"us-east": {"eu-west": 85}})


def two_cells(servers: int, on_gpus: bool) -> dict[str, CellSpec]:
    few = max(1, servers // 3) if servers > 1 else 0
    batch = 16 if on_gpus else 8
    return {
        "us-east": CellSpec(servers=servers - few, max_num_seqs=batch),
        "eu-west": CellSpec(servers=few, max_num_seqs=batch // 2),
    }


def usable_share(gpu: Gpu) -> float:
    return max(min(GPU_MEMORY_SHARE, gpu.free_share - SPARE_SHARE), 0)


def engine_of(cell: CellSpec, spec: TestbedSpec, machine: Machine) -> Engine:
    return cell.engine or spec.engine or machine.best_engine()[0]


def model_of(spec: TestbedSpec, machine: Machine) -> str:
    engines = {engine_of(cell, spec, machine) for cell in spec.cells.values() if cell.starts_servers}
    return spec.model or ("emulated" if engines == {Engine.EMULATED} else DEFAULT_MODEL)


def batch_size(cell: CellSpec, server: ServerPlan | None) -> int:
    """How many requests keep one of the cell's servers full. With no plan, it is one that already runs."""
    given = flag_values(cell.args).get("--max-num-seqs", "")
    if size := cell.max_num_seqs or (int(given) if given.isdecimal() else 0):
        return size
    if server is None:
        return _UNKNOWN_BATCH
    if server.engine is Engine.EMULATED:
        return Timing().max_num_seqs
    return _GPU_BATCH if server.engine is Engine.VLLM and server.gpus else _CPU_BATCH


def plan_servers(spec: TestbedSpec, machine: Machine) -> list[ServerPlan]:
    """The servers to start. Raises UserError if the machine cannot run them."""
    engines = {
        name: engine_of(cell, spec, machine) for name, cell in spec.cells.items() if cell.starts_servers
    }
    for engine in engines.values():
        machine.require(engine)
    placed = _place_on_gpus(spec, engines, machine)
    tenants = Counter(gpu for gpus in placed.values() for gpu in gpus)
    on_cpu = sum(not gpus and engines[cell] is not Engine.EMULATED for (cell, _), gpus in placed.items())
    threads = max(1, min(machine.cores // max(on_cpu, 1), MAX_THREADS))
    next_turn: Counter[Gpu] = Counter()
    plans = []
    for (name, index), gpus in placed.items():
        cell, engine = spec.cells[name], engines[name]
        flags: dict[str, object] = {"--engine": engine, "--model": model_of(spec, machine)}
        flags |= {"--max-num-seqs": cell.max_num_seqs, "--speed": cell.speed}
        flags |= {"--hardware": cell.hardware_of(index)}
        if engine is not Engine.EMULATED:
            flags |= {"--device": "cuda"} if gpus else {"--device": "cpu", "--threads": threads}
        arguments = (*_unless_given(flags, cell.args), *cell.args)
        if engine is Engine.VLLM and gpus:
            for_vllm = _vllm_gpu_flags(gpus, max(tenants[gpu] for gpu in gpus), cell.args)
            arguments += (*([] if "--" in cell.args else ["--"]), *_unless_given(for_vllm, cell.args))
        turn = max((next_turn[gpu] for gpu in gpus), default=0)
        for gpu in gpus:
            next_turn[gpu] = turn + 1
        ids = tuple(gpu.id for gpu in gpus)
        plans.append(ServerPlan(process_name(name, "server", index), name, engine, arguments, ids, turn))
    return plans


def _place_on_gpus(
    spec: TestbedSpec, engines: dict[str, Engine], machine: Machine
) -> dict[tuple[str, int], tuple[Gpu, ...]]:
    """Cells that name GPUs get them. Each other vLLM server then takes the GPU that leaves it the most."""
    placed = {
        (name, index): _named_gpus(name, spec.cells[name], index, machine)
        for name in engines
        for index in range(spec.cells[name].server_count)
    }
    tenants = Counter(gpu for gpus in placed.values() for gpu in gpus)
    for (name, index), gpus in placed.items():
        if engines[name] is Engine.VLLM and machine.gpus and not gpus:
            gpu = max(machine.gpus, key=lambda gpu: usable_share(gpu) / (tenants[gpu] + 1))
            tenants[gpu] += 1
            placed[name, index] = (gpu,)
    return placed


def _named_gpus(name: str, cell: CellSpec, index: int, machine: Machine) -> tuple[Gpu, ...]:
    if not cell.gpus:
        return ()
    if max(cell.gpus) >= len(machine.gpus):
        there_are = f"only {len(machine.gpus)}, numbered from 0" if machine.gpus else "none"
        raise UserError(f"cell {name} asks for GPU {max(cell.gpus)}, but this machine shows {there_are}")
    each = max(1, len(cell.gpus) // cell.server_count)
    first = index * each % len(cell.gpus)
    return tuple(machine.gpus[number] for number in cell.gpus[first : first + each])


def _vllm_gpu_flags(gpus: Sequence[Gpu], tenants: int, own: Sequence[str]) -> dict[str, object]:
    # A share of a GPU may not hold a model's longest context, and vLLM would then refuse to start.
    flags: dict[str, object] = {"--max-model-len": "auto"}
    if len(gpus) > 1 and not any(flag.endswith("-parallel-size") for flag in flag_values(own)):
        flags["--tensor-parallel-size"] = len(gpus)
    share = min(map(usable_share, gpus))
    if tenants > 1 or share < GPU_MEMORY_SHARE:
        share = max(share - CUDA_CONTEXT_SHARE * (tenants - 1), share / 2)
        flags["--gpu-memory-utilization"] = f"{max(share / tenants, 0.001):.3f}"
    return flags


def _unless_given(flags: dict[str, object], own: Sequence[str]) -> list[str]:
    """Our flags, less any that the cell gives itself."""
    given = flag_values(own)
    return [f"{flag}={value}" for flag, value in flags.items() if value is not None and flag not in given]
