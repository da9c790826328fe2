"""The machine's NVIDIA GPUs, as `nvidia-smi` describes them."""

import os
import re
import subprocess
from collections.abc import Iterator
from dataclasses import dataclass

# Without this, CUDA numbers the fastest GPU 0, and on a mixed machine its numbers are not nvidia-smi's.
IN_SMI_ORDER = {"CUDA_DEVICE_ORDER": "PCI_BUS_ID"}

_FIELDS = ("index", "uuid", "name", "driver_version", "memory.total", "memory.free")
_MIB = 2**20


class NoDriver(Exception):
    """`nvidia-smi` is missing, or failed. The message is one line."""


@dataclass(frozen=True)
class Gpu:
    """Memory is unknown on a MIG slice, and where a GPU shares the CPU's."""

    id: str  # For CUDA_VISIBLE_DEVICES.
    name: str = ""
    driver: str = ""
    total_bytes: int | None = None
    free_bytes: int | None = None

    @property
    def free_share(self) -> float:
        return self.free_bytes / self.total_bytes if self.total_bytes and self.free_bytes is not None else 1.0


def visible_gpus() -> list[Gpu]:
    """Those that this process may use, in CUDA's order."""
    try:
        rows = _query(*_FIELDS)
    except NoDriver:
        return []
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    if visible is None or not rows:
        return [_gpu(row["index"], row) for row in rows]
    return [*_named(visible, rows)]


def why_no_gpu() -> str:
    try:
        present = _query("index")
    except NoDriver as error:
        return str(error)
    return "CUDA_VISIBLE_DEVICES hides every GPU" if present else "nvidia-smi lists no GPU"


def compute_capability(gpu: Gpu) -> float | None:
    """It is asked for apart, as a driver that does not know a field answers for none."""
    try:
        rows = _query("index", "compute_cap")
    except NoDriver:
        return None
    text = next((row.get("compute_cap", "") for row in rows if row["index"] == gpu.id), "")
    return float(text) if re.fullmatch(r"\d+\.\d", text) else None


def _named(visible: str, rows: list[dict[str, str]]) -> Iterator[Gpu]:
    """CUDA reads the list up to the first id that it does not know. A UUID may be cut short."""
    for name in (part.strip() for part in visible.split(",")):
        is_uuid = name.startswith(("GPU-", "MIG-"))
        found = [r for r in rows if (r.get("uuid", "").startswith(name) if is_uuid else r["index"] == name)]
        if found:
            yield _gpu(name, found[0])
        elif is_uuid:
            yield Gpu(name, driver=rows[0].get("driver_version", ""))
        else:
            return


def _gpu(id: str, row: dict[str, str]) -> Gpu:
    total, free = (row.get(field, "") for field in ("memory.total", "memory.free"))
    sizes = (int(total) * _MIB, int(free) * _MIB) if total.isdecimal() and free.isdecimal() else (None, None)
    return Gpu(id, row.get("name", ""), row.get("driver_version", ""), *sizes)


def _query(*fields: str) -> list[dict[str, str]]:
    command = ["nvidia-smi", f"--query-gpu={','.join(fields)}", "--format=csv,noheader,nounits"]
    try:
        done = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=30)
    except OSError:
        raise NoDriver("nvidia-smi is not on PATH") from None
    except subprocess.TimeoutExpired:
        raise NoDriver("nvidia-smi does not answer") from None
    if done.returncode:
        said = (done.stdout + done.stderr).strip().partition("\n")[0]
        raise NoDriver(f"nvidia-smi failed ({said or f'status {done.returncode}'})")
    lines = (map(str.strip, line.split(",")) for line in done.stdout.splitlines())
    rows = (dict(zip(fields, values, strict=False)) for values in lines)
    return [row for row in rows if row["index"].isdecimal()]  # Warnings come on the same stream.
