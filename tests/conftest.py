import gc
import os
import sys

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")

os.environ.update(DO_NOT_TRACK="1", HF_HUB_DISABLE_TELEMETRY="1", VLLM_NO_USAGE_STATS="1")
# A developer's own secrets must not change what the tests start.
for name in ("DLB_API_KEYS", "DLB_FLEET_SECRET", "DLB_SERVER_API_KEY", "DLB_ADMIN_KEY", "DLB_TLS_CA"):
    os.environ.pop(name, None)

# The tests start hundreds of processes, each of which would compile our modules again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The cores are all busy, so more threads only spin.

_CERTIFICATES = os.environ.get("SSL_CERT_FILE")
_MAY_DOWNLOAD = {"installed", "k8s", "release", "torch", "vllm"}

# A file runs on one worker, so a long one that began late would leave the others idle at the end.
_LONG = (
    "tests/e2e/",
    "tests/router/core/test_chaos.py",
    "tests/router/core/test_overload.py",
    "tests/testbed/plan/test_guide.py",
    "tests/testbed/sim/test_run.py",
)


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: not item.nodeid.startswith(_LONG))


def pytest_collection_finish():
    """The modules' objects live for ever, and simulations make few cycles, so looking for any is a waste."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """A fifth of a router's start goes on reading the system's certificates, which only a download needs."""
    if _MAY_DOWNLOAD.isdisjoint(mark.name for mark in item.iter_markers()):
        os.environ["SSL_CERT_FILE"] = ""
    elif _CERTIFICATES is None:
        os.environ.pop("SSL_CERT_FILE", None)
    else:
        os.environ["SSL_CERT_FILE"] = _CERTIFICATES


@pytest.fixture
def undrawn(monkeypatch):
    """Charts keep their titles and legends, but get no pictures, which take most of a report's time."""
    monkeypatch.setattr("testbed.run.plots.data_url", lambda *_, **__: "data:,")
