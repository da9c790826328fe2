"""`evaluation.json`: everything that the report shows.

It is made to be sent to strangers, so it has no field for an address, a path, a key, a prompt or an error's
text. Users keep it, so fields may be added but never renamed or given another meaning.
"""

from pathlib import Path
from typing import Annotated

from msgspec import Meta, Struct

from testbed.compare.record import Comparison, Name, Results, read_versioned
from testbed.hardware.profile import Profile

VERSION = 1
EVALUATION_FILE = "evaluation.json"


class Server(Struct, frozen=True, kw_only=True):
    engine: str  # vllm, torch, emulated or other.
    version: str | None = None
    agent: bool  # Whether it reports to DLB's leaves.
    prefix_caching: bool | None = None
    profile: Annotated[int, Meta(ge=0)] = 0  # Its place in `profiles`.


class Load(Struct, frozen=True, kw_only=True):
    scale: float
    rate_rps: float
    capped: bool  # The generator could send no more, so the servers are less busy than was meant.
    idle_mean_s: float  # These two are simulated: with nothing else to do,
    predicted_mean_s: float  # and at this rate, behind the default policy of vllm-router.


class Workload(Struct, kw_only=True):
    name: Name  # Its comparison is in a folder of that name.
    about: str
    load: Load | None = None
    comparison: Comparison | None = None

    @property
    def results(self) -> Results:
        return self.comparison.results if self.comparison else Results()


class Evaluation(Struct, kw_only=True):
    version: int = VERSION
    started: str
    finished: bool = False
    model: str
    gpus: str | None = None  # As --gpus gave them, or as nvidia-smi did where the servers are local.
    servers: list[Server]
    profiles: list[Profile] = []  # One for each kind of server.
    slowdown: float = 1.0  # How many times as long a server takes while all are busy.
    versions: dict[str, str] = {}
    hardware: dict[str, str] = {}  # Of the machine that ran the routers and the load.
    workloads: list[Workload]

    @property
    def emulated(self) -> bool:
        return any(server.engine == "emulated" for server in self.servers)


def read_evaluation(folder: Path) -> Evaluation:
    return read_versioned(folder / EVALUATION_FILE, Evaluation, VERSION)
