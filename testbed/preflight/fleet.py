"""The checks before a testbed's model is fetched, and a default fleet that its GPUs can hold."""

import math
import os
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

from msgspec.structs import replace

from servers.gpus import Gpu
from servers.vllm import find_vllm, flag_values
from testbed.errors import UserError
from testbed.fleet.layout import GPU_MEMORY_SHARE, ServerPlan, plan_servers, two_cells, usable_share
from testbed.fleet.machine import Machine
from testbed.fleet.spec import CellSpec, Engine, TestbedSpec
from testbed.preflight import gib, is_skipped
from testbed.preflight.disk import Download, check_disk
from testbed.preflight.driver import check_gpus
from testbed.preflight.memory import Claim, can_estimate, check_memory, need_of, splits_over
from testbed.preflight.model import TORCH_FORMATS, VLLM_FORMATS, Model, look_up
from testbed.run.formatting import counted

VLLM_BYTES = 12 * 2**30  # With torch, CUDA's libraries and its kernels. An allowance, not a measurement.

_FORMATS = {Engine.VLLM: VLLM_FORMATS, Engine.TORCH: TORCH_FORMATS}
_SPLITS = (1, 2, 4, 8)
_COMFORT_BYTES = 2 * 2**30  # A need is only the least, so a fleet with this to spare comes first.


class Preflight:
    """Making one checks the driver, and that the model can be had. Each step raises UserError."""

    def __init__(self, spec: TestbedSpec, machine: Machine) -> None:
        assert spec.model
        servers = plan_servers(spec, machine)
        self._machine, self._skipped = machine, is_skipped()
        self._on_gpus = bool(claims := _claims(servers, machine))
        if not self._skipped:
            check_gpus([gpu for claim in claims for gpu in claim.gpus], find_vllm())
        engines = {server.engine for server in servers} - {Engine.EMULATED}
        self._models = {engine: look_up(spec.model, _FORMATS[engine]) for engine in engines}

    @property
    def to_fetch(self) -> list[Model]:
        """Two engines may load different files of one model."""
        return [*{(*model.weights,): model for model in self._models.values() if model.missing}.values()]

    def fitted(self, usual: TestbedSpec) -> tuple[TestbedSpec, list[str]]:
        """The default fleet, or else the nearest to it that fits, and a note of why."""
        if self._skipped or not self._on_gpus:
            return usual, []
        for spare_bytes in _COMFORT_BYTES, 0:
            if self._fits(usual, spare_bytes):
                return usual, []
            for groups in self._arrangements(spare_bytes):
                if self._fits(spec := replace(usual, cells=_on(groups)), spare_bytes):
                    each = f", each on {len(groups[0])} GPUs" if len(groups[0]) > 1 else ""
                    alone = ", so the routers have no choice to make" if len(groups) == 1 else ""
                    return spec, [f"Free GPU memory holds {counted(len(groups), 'server')}{each}{alone}"]
        # The refusal is of the least that could be asked: one server, on the GPU with the most room.
        roomiest = max(enumerate(self._machine.gpus), key=lambda pair: pair[1].free_bytes or 0)[0]
        return replace(usual, cells=_on([(roomiest,)])), []

    def check(self, spec: TestbedSpec) -> list[str]:
        """Returns notes on what was found."""
        if self._skipped:
            return []
        claims = _claims(plan_servers(spec, self._machine), self._machine)
        if claims:
            check_memory(self._models[Engine.VLLM], claims)
        downloads = [model.missing for model in self.to_fetch if model.missing]
        if claims and not find_vllm():
            folder = Path(os.environ.get("DLB_VLLM") or ".").expanduser()
            downloads.append(Download("vLLM", VLLM_BYTES, folder.parent.parent, "GPU_VENV"))
        check_disk(downloads)
        return [*self._notes(claims, downloads)]

    def _notes(self, claims: Sequence[Claim], downloads: Sequence[Download]) -> Iterator[str]:
        if claims:
            model = self._models[Engine.VLLM]
            if silent := [gpu.id for claim in claims for gpu in claim.gpus if not gpu.total_bytes]:
                yield f"Memory is not checked on GPU {silent[0]}, as nvidia-smi does not give it"
            elif can_estimate(model, claims):
                most = max(need_of(model, claim.flags).total_bytes for claim in claims)
                yield f"A server needs at least {gib(most)} on each of its GPUs"
            else:
                yield "GPU memory is not checked, as the model's files and flags do not tell its size"
            if not any(map(shutil.which, [os.environ.get("CC") or "gcc", "clang"])):
                yield "Warning: vLLM compiles kernels as it starts, and needs gcc and Python's headers"
        if wanted := [f"{each.what}, {gib(each.size_bytes)}" for each in downloads if each.size_bytes]:
            yield f"To download: {'; '.join(wanted)}"

    def _fits(self, spec: TestbedSpec, spare_bytes: int) -> bool:
        claims = _claims(plan_servers(spec, self._machine), self._machine)
        try:
            check_memory(self._models[Engine.VLLM], claims, spare_bytes)
        except UserError:
            return False
        return True

    def _arrangements(self, spare_bytes: int) -> Iterator[list[tuple[int, ...]]]:
        """Each server's GPUs, by number. The most servers come first, and GPUs with no room are left out."""
        model = self._models[Engine.VLLM]
        for split in filter(lambda split: splits_over(model, split), _SPLITS):
            need = need_of(model, {"--tensor-parallel-size": str(split), "--max-model-len": "auto"})
            least_bytes = need.total_bytes + spare_bytes
            roomy = [at for at, gpu in enumerate(self._machine.gpus) if _room_bytes(gpu) >= least_bytes]
            groups = [tuple(roomy[at : at + split]) for at in range(0, len(roomy) - split + 1, split)]
            if len(groups) == split == 1:
                yield 2 * groups
            if groups:
                yield groups


def _room_bytes(gpu: Gpu) -> float:
    """For a server that has the GPU to itself."""
    if gpu.free_bytes is None or gpu.total_bytes is None:
        return math.inf
    return gpu.free_bytes if (share := usable_share(gpu)) == GPU_MEMORY_SHARE else share * gpu.total_bytes


def _on(groups: Sequence[tuple[int, ...]]) -> dict[str, CellSpec]:
    """The default cells, whose servers take these GPUs in order."""
    rest, cells = iter(groups), two_cells(len(groups), on_gpus=True)
    return {
        name: replace(cell, gpus=tuple(gpu for _ in range(cell.server_count) for gpu in next(rest)))
        for name, cell in cells.items()
    }


def _claims(servers: Sequence[ServerPlan], machine: Machine) -> list[Claim]:
    by_id = {gpu.id: gpu for gpu in machine.gpus}
    return [
        Claim([by_id[gpu] for gpu in server.gpus], flag_values(server.arguments))
        for server in servers
        if server.engine is Engine.VLLM and server.gpus
    ]
