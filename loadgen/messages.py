"""What `dlb`, Locust's master and its workers tell each other. Nothing here imports Locust."""

from msgspec import Struct

from loadgen.records import Record, Run

# Names the socket that `dlb` hands to the Locust that it starts.
SUPERVISOR_FD = "DLB_SUPERVISOR_FD"

LATE_S = 0.1  # A request that is sent later than this shows that the generator is behind.
NOT_SENT = "not sent"  # The cause of error of a request that never left the generator.
CUT_OFF = "cut off"  # That of one which was still running when the run ended.


class Order(Struct):
    """From `dlb` to Locust, once."""

    run: Run
    folder: str


class Progress(Struct):
    """From Locust to `dlb`, a few times a second."""

    elapsed_s: float = 0.0
    finished: int = 0
    errors: int = 0
    in_flight: int = 0
    first_error: str = ""


class Share(Struct):
    """From the master to a worker: play every n-th session, from this one."""

    run: Run
    index: int


class Batch(Struct):
    """From a worker to the master, many times a second."""

    salt: str  # Of the run, since a worker that was given up may still report during the next.
    records: list[Record]
    in_flight: int
    duration_s: float | None = None  # Set in the last one.
    error: str = ""  # Why the worker cannot play its share.
    unrecorded: int = 0  # About how many requests were never sent, beyond those with records.
