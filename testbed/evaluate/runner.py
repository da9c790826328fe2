"""Conducts an evaluation: time the servers, calibrate one of each kind, and size and compare each load."""

import asyncio
import statistics
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import yaml
from msgspec.structs import replace

from loadgen.files import write_whole
from loadgen.records import REPORT_FILE
from testbed.compare.runner import run_comparison
from testbed.compare.target import local_target
from testbed.errors import writing_to
from testbed.evaluate.folder import gather, write_evaluation
from testbed.evaluate.loads import size_load
from testbed.evaluate.programme import Programme, roughly
from testbed.evaluate.record import Evaluation, Workload
from testbed.evaluate.servers import Found, kinds_of, local_gpus, measured, public_name, time_servers
from testbed.fleet.launch import Choices, say
from testbed.fleet.measure import measure_sand_s
from testbed.fleet.setups import SETUPS
from testbed.fleet.sizing import choose_scale
from testbed.fleet.spec import CellSpec, Engine
from testbed.hardware.procedure import calibrate, published_sizes
from testbed.run.formatting import counted, rate


def run_evaluation(
    servers: Sequence[Found], programme: Programme, gpus: str | None, folder: Path
) -> Evaluation:
    """However it ends, the folder has a report of what finished."""
    evaluation = Evaluation(
        started=datetime.now(UTC).isoformat(timespec="seconds"),
        model=public_name(servers[0].card),
        gpus=gpus or local_gpus(servers),
        servers=[server.facts for server in servers],
        versions=_revision(),
        workloads=[Workload(name=name, about=SETUPS[name].about) for name in programme.workloads],
    )
    try:
        emulated = _calibrate(evaluation, servers, programme, folder)
        for index, workload in enumerate(evaluation.workloads):
            left = roughly(programme.comparing_s(programme.workloads[index:]))
            say(f"Workload {index + 1} of {len(programme.workloads)}: {workload.name}. About {left} to go")
            workload.load = size_load(workload.name, emulated, programme.run_s(workload.name))
            say(f"Sized: {rate(workload.load.rate_rps)} requests a second, lengths × {workload.load.scale:g}")
            write_evaluation(folder, gather(folder, evaluation))  # In case this process is killed outright.
            _compare(workload, servers, programme, folder)
        evaluation.finished = True
    finally:
        if evaluation.profiles:
            write_evaluation(folder, gather(folder, evaluation))
            if not evaluation.finished:
                say(f"The evaluation was cut short. The report to send is {folder / REPORT_FILE}")
    return evaluation


def _revision() -> dict[str, str]:
    """Of a clone, which may be far ahead of its version's number."""
    command = ["git", f"--git-dir={Path(__file__).parents[2] / '.git'}", "rev-parse", "--short", "HEAD"]
    with suppress(OSError, subprocess.SubprocessError):
        return {"commit": subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL).strip()}
    return {}


def _calibrate(
    evaluation: Evaluation, servers: Sequence[Found], programme: Programme, folder: Path
) -> CellSpec:
    """Returns a cell that emulates the servers."""
    say("Timing each server, and counting the requests in its batch")
    sand_s = asyncio.run(measure_sand_s([*map(measured, servers)]))
    scale = choose_scale(sand_s, programme.effort.test_s)
    timings = asyncio.run(time_servers(servers, scale))
    evaluation.slowdown = round(max(statistics.median(t.together_s / t.alone_s for t in timings), 1), 2)
    firsts = kinds_of(servers, timings)
    kinds = [*dict.fromkeys(firsts)]
    evaluation.servers = [
        replace(server.facts, profile=kinds.index(first))
        for server, first in zip(servers, firsts, strict=True)
    ]
    if len(kinds) > 1:
        more_s = (len(kinds) - 1) * programme.calibration_s
        say(f"The servers are of {len(kinds)} kinds. Calibrating each adds about {roughly(more_s)}")
    files = [folder.absolute() / f"hardware-{number}.yaml" for number in range(1, len(kinds) + 1)]
    for first, file in zip(kinds, files, strict=True):
        target = measured(servers[first], timings[first].seats)
        say(f"Calibrating {target.url}, whose batch holds {counted(target.batch, 'request')}")
        sizes = published_sizes(target, servers[first].card.max_model_len)
        _, profile = asyncio.run(calibrate(target, "mixed", scale, programme.effort, sizes))
        assert profile
        evaluation.profiles.append(replace(profile, about=evaluation.model))
        with writing_to(folder):
            write_whole(file, evaluation.profiles[-1].as_yaml().encode())
    hardware = tuple(str(files[server.profile]) for server in evaluation.servers)
    return CellSpec(engine=Engine.EMULATED, hardware=hardware, speed=1 / evaluation.slowdown)


def _compare(workload: Workload, servers: Sequence[Found], programme: Programme, folder: Path) -> None:
    """By way of a testbed file, so that `dlb compare` can repeat it."""
    assert workload.load
    method, file = programme.method(workload.name), folder / f"{workload.name}.yaml"
    testbed = {
        "version": 1,
        "model": servers[0].card.id,
        "cells": {"yours": {"urls": [server.url for server in servers]}},
        "load": {
            "workload": workload.name,
            "rate_rps": workload.load.rate_rps,
            "scale": workload.load.scale,
            "duration_s": programme.run_s(workload.name) - method.warmup_s,
        },
    }
    with writing_to(folder):
        write_whole(file, yaml.safe_dump(testbed, sort_keys=False).encode())
    with local_target(Choices(file), programme.contenders, method.warmup_s, folder / workload.name) as target:
        run_comparison(target, programme.contenders, method)
