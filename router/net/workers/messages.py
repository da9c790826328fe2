"""What a supervisor and its workers say to each other. They are of one release, so it has no version."""

from collections.abc import Mapping

from msgspec import Struct

from router.config.fleet import Fleet
from router.core.messages import Placed
from router.core.quota import Heard
from router.core.status import Status
from router.core.stored import Pin
from router.net.admin.metrics import Counts
from router.net.service import Options


class Setup(Struct):
    """A worker's standard input."""

    number: int
    family: str  # A random name for the workers of one supervisor.
    options: Options
    fleets: tuple[Fleet, Fleet]  # The last that had tenants, if any had, and then the one in force.
    link: int  # These four are descriptors.
    connections: int
    siblings: int
    ledger: int


# From the supervisor.


class Configure(Struct):
    fleet: Fleet


class ReloadCertificates(Struct):
    pass


class Drain(Struct):
    pass


class Leave(Struct):
    """No more connections will come, so a worker that has drained may exit."""


# From a worker.


class Beat(Struct):
    """Sent when it changes, and now and then in any case. The first says that the worker has started."""

    is_ready: bool
    is_draining: bool
    is_drained: bool
    connections: int
    labels: tuple[frozenset[str], ...]  # Those that its metrics may have.
    counts: Counts | None  # Since the last beat.


# Questions. A worker asks about the whole address, and the supervisor then asks each worker for its part.


class IsReady(Struct):
    pass


class GetStatus(Struct):
    pass


class GetMetrics(Struct):
    pass


class GetRecords(Struct):
    request_id: str


class GetLegacy(Struct):
    pass


class Reading(Struct):
    """A worker's part of the status and of the gauges."""

    status: Status
    buffered_bytes: int


class Legacy(Struct):
    """What gossip says only once, and a worker that starts late would otherwise never learn."""

    pins: Mapping[int, Pin]
    spent: Mapping[str, Heard]
    placed: list[Placed]
