"""Open-loop LLM load for Locust: `locust -f loadgen/locustfile.py --host URL --rate 5`.

Locust's users wait for each reply, so a slow fleet would get less load from them. Here they send nothing,
and their number does not matter: starting a test starts a generator that keeps to `--rate`.
"""

import gc
import logging

import gevent
from locust import User, events, task
from locust.runners import LocalRunner, MasterRunner, WorkerRunner
from locust.web import WebUI

from loadgen.controls import Controls
from loadgen.form import Form
from loadgen.options import add_options
from loadgen.worker import Worker

logging.getLogger("httpx").setLevel(logging.WARNING)  # It logs every request.


class OpenLoop(User):
    """Locust needs a user. The rate sets the load, and the number of these does not."""

    @task
    def idle(self) -> None:
        gevent.sleep(1)


def on_init(
    runner: LocalRunner | MasterRunner | WorkerRunner, web_ui: WebUI | None = None, **_: object
) -> None:
    if not isinstance(runner, MasterRunner):
        worker = Worker(runner)
        if isinstance(runner, WorkerRunner):
            events.test_stopping.add_listener(lambda **_: worker.abandon())  # type: ignore[no-untyped-call]
    if not isinstance(runner, WorkerRunner):
        controls = Controls(runner)
        if web_ui:
            Form(web_ui, controls)
    # A collection that went through all of Locust's imports would stall every request for 0.1 s.
    gc.freeze()


events.init_command_line_parser.add_listener(add_options)  # type: ignore[no-untyped-call]
events.init.add_listener(on_init)  # type: ignore[no-untyped-call]
