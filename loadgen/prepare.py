"""From a plan to a run: its model, the facts of its trace, and what it will be made on."""

import os
import platform
import re
import secrets
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path

import psutil
from msgspec.structs import replace

from loadgen.models import served_model
from loadgen.plan import TRACE, LoadPlan, Trace, check_plan
from loadgen.records import Run
from loadgen.text import printable
from loadgen.traces.files import trace_sha256
from loadgen.traces.replay import measure


def prepare(plan: LoadPlan) -> Run:
    """Raises LoadError if the plan is unsound, or an origin cannot serve it."""
    check_plan(plan)
    served = served_model(plan)
    run = Run(
        started=datetime.now(UTC).isoformat(timespec="seconds"),
        plan=plan,
        model=served.name,
        max_model_len=served.max_model_len,
        engine=served.engine,
        salt=secrets.token_hex(4),
        versions=_versions(),
        hardware=_hardware(),
    )
    if plan.trace:
        _add_trace(run, plan.trace)
    return run


def _add_trace(run: Run, trace: Trace) -> None:
    """Reads all of it now, so that a broken row cannot end a run halfway."""
    measures = measure(run.plan, run.max_model_len)
    run.plan = replace(
        run.plan,
        workload=TRACE,
        rate_rps=measures.rate_rps,
        duration_s=measures.duration_s,
        overtime_s=measures.overtime_s,
    )
    run.trace_sha256 = trace_sha256(trace)
    pace = "at random times" if trace.rate_rps else f"speed × {trace.speed:g}"
    run.facts["trace"] = f"{printable(Path(trace.path).name)}, from {trace.from_s:g} s, {pace}"
    run.warnings += measures.notes
    if measures.too_long:
        run.warnings.append(
            f"{measures.too_long:,} of the trace's {measures.requests:,} requests are shrunk to fit the "
            f"model's context of {run.max_model_len:,} tokens. A lower scale keeps their proportions."
        )


def _versions() -> dict[str, str]:
    packages = {name: metadata.version(name) for name in ("dlb-testbed", "locust", "httpx")}
    return packages | {"python": platform.python_version()}


def _hardware() -> dict[str, str]:
    cpuinfo = Path("/proc/cpuinfo")
    named = re.search(r"^model name\s*: (.+)$", cpuinfo.read_text() if cpuinfo.exists() else "", re.MULTILINE)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return {
        "processor": named[1] if named else platform.machine(),
        "cores": str(cores),
        "memory": f"{psutil.virtual_memory().total / 2**30:.0f} GiB",
        "system": f"{platform.system()} {platform.release()} {platform.machine()}",
    }
