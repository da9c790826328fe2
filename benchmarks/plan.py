"""Tests `dlb plan` against live emulated fleets, for docs/results.md.

    python -m benchmarks.plan                           # three files, in about 15 minutes
    python -m benchmarks.plan documents                 # one of them
    python -m benchmarks.plan --file mine.yaml --slo ttft_p90=1
    python -m benchmarks.plan --timing                  # no live run: how long plans of about 20 servers take

A fleet of the planned size should meet the objectives, and one with a fifth fewer servers should not. The
exit status is 1 if either does otherwise, or if the machine fell behind. Everything is kept in --out.
"""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

from loadgen.files import make_folder
from loadgen.records import SUMMARY_FILE
from testbed.fleet.spec import load_testbed
from testbed.plan.question import resized
from testbed.plan.testbed_file import as_yaml
from testbed.run.formatting import duration

EXAMPLES = Path(__file__).parents[1] / "examples"


class Case(NamedTuple):
    file: Path
    slo: str
    options: str = ""


# Slow servers and low rates, so that two cores can carry every token of a live run.
SLOW = "--hardware llama3-70b-fp8-1xh200"
LIVE = {
    "long-short": Case(EXAMPLES / "long-short.yaml", "latency_p90=25", f"{SLOW} --rate 6 --duration 120"),
    "documents": Case(
        EXAMPLES / "documents.yaml", "ttft_p90=2,tpot_p90=0.04", f"{SLOW} --rate 7 --duration 90"
    ),
    "three-cells": Case(EXAMPLES / "three-cells.yaml", "ttft_p90=0.5", "--rate 20"),
}
TIMED = {
    "long-short": Case(EXAMPLES / "long-short.yaml", "latency_p90=15", "--rate 55"),
    "documents": Case(EXAMPLES / "documents.yaml", "ttft_p90=1,tpot_p90=0.035", "--rate 80"),
    "three-cells": Case(EXAMPLES / "three-cells.yaml", "ttft_p90=0.5", "--rate 45 --survive-cell-loss"),
}


def dlb(log, *arguments):
    """Its output. An objective that is missed is a result, and anything else that goes wrong is not."""
    with log.open("w") as errors:
        command = [sys.executable, "-m", "testbed", *map(str, arguments)]
        done = subprocess.run(command, stdout=subprocess.PIPE, stderr=errors, check=False)
    if done.returncode not in (0, 1):
        sys.exit(log.read_text())
    return done.stdout


def make_plan(case, folder):
    folder.mkdir()
    started_s = time.monotonic()
    arguments = case.file, "--slo", case.slo, *case.options.split(), "--json", "--out", folder
    plan = json.loads(dlb(folder / "plan.log", "plan", *arguments))
    if not plan["met"]:
        sys.exit(plan["reason"])
    return plan, time.monotonic() - started_s


def a_fifth_fewer(servers):
    """To the nearest server, and each from whichever cell is then the largest."""
    fewer = dict(servers)
    for _ in range(max(1, round(sum(servers.values()) / 5))):
        fewer[max(fewer, key=fewer.get)] -= 1
    return fewer


def run_live(case, servers, folder):
    planned = load_testbed(folder / f"{case.file.stem}-plan.yaml")
    out = folder / f"live-{sum(servers.values())}"
    (file := out.with_suffix(".yaml")).write_text(as_yaml(resized(planned, servers)))
    dlb(out.with_suffix(".log"), "demo", file, "--engine", "emulated", "--slo", case.slo, "--out", out)
    if not (out / SUMMARY_FILE).exists():
        sys.exit(out.with_suffix(".log").read_text())
    return json.loads((out / SUMMARY_FILE).read_text())


def figures(objectives):
    return ", ".join(f"{name} {duration(it['reached_s'])}" for name, it in objectives.items())


def heading(*columns):
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def against_live(cases, out):
    heading("File", "Objectives", "Planned in", "Servers", "Simulated", "Live", "Live result")
    as_promised = True
    for name, case in cases.items():
        plan, took_s = make_plan(case, out / name)
        planned = {cell: it["servers"] for cell, it in plan["cells"].items()}
        (simulated,) = (run for run in plan["runs"] if run["run"] == "file" and not run["lost_cell"])
        for servers in planned, a_fifth_fewer(planned):
            summary, is_planned = run_live(case, servers, out / name), servers is planned
            is_void = summary["interrupted"] or any("fell behind" in each for each in summary["warnings"])
            as_promised &= summary["slo_met"] == is_planned and not is_void
            row(
                *((f"`{name}`", f"`{case.slo}`", f"{took_s:.0f} s") if is_planned else ("", "", "")),
                " + ".join(map(str, servers.values())),
                figures(simulated["objectives"]) if is_planned else "",
                figures(summary["slo"]),
                ("met" if summary["slo_met"] else "missed") + " (void: the machine fell behind)" * is_void,
            )
    return as_promised


def timing(cases, out):
    heading("File", "Options", "Objectives", "Servers", "With the Rust routers' rule", "Planned in")
    for name, case in cases.items():
        plan, took_s = make_plan(case, out / name)
        counts = plan["servers"], plan["rust_routers"]["servers"] or "none was enough"
        row(f"`{name}`", f"`{case.options}`", f"`{case.slo}`", *counts, f"{took_s:.0f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(LIVE))
    parser.add_argument("--timing", action="store_true")
    parser.add_argument("--file", type=Path, help="A testbed file of your own, with --slo.")
    parser.add_argument("--slo", action="append")
    parser.add_argument("--out", type=Path, default=Path("runs/plan-benchmark"))
    options = parser.parse_args()
    known = TIMED if options.timing else LIVE
    if set(options.names) - known.keys() or bool(options.file) != bool(options.slo):
        parser.error(f"name some of {', '.join(known)}, or give both --file and --slo")
    cases = {name: known[name] for name in options.names or known}
    if options.file:
        cases = {options.file.stem: Case(options.file, ",".join(options.slo))}
    out = make_folder(options.out)
    print(f"Logs and runs: {out}", file=sys.stderr)
    if options.timing:
        timing(cases, out)
    elif not against_live(cases, out):
        sys.exit(1)


if __name__ == "__main__":
    main()
