"""The time and memory that `dlb report` takes on made-up runs of a million requests.

python -m benchmarks.report [--rows N] [--keep DIR]

The exit status is 1 if a report takes over 15 s or 500 MB.
"""

import argparse
import csv
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from random import Random

from loadgen.files import write_json
from loadgen.plan import LoadPlan, Origin
from loadgen.records import REQUESTS_FILE, RUN_FILE, Record, Recorder, Run

MOST_S, MOST_MB = 15, 500
DURATION_S = 3_600
CELLS = ("us-east", "us-west", "eu-west")
CALLERS = {"sand": ("high", "chat"), "boulder": ("low", "evals")}


def made_up(rows: int, failing: float) -> Iterator[Record]:
    """Every column is filled, and no two requests share a time, a session, an id or an error's message."""
    rng = Random(0)
    for index in range(rows):
        workload = "boulder" if rng.random() < 0.1 else "sand"
        record = Record(
            scheduled_s=DURATION_S * (index + rng.random()) / rows,
            workload=workload,
            origin=rng.choice(CELLS),
            cell=rng.choice(CELLS),
            session=str(index),
            turn=rng.randint(1, 5),
            latency_s=rng.expovariate(20),
            lag_s=rng.expovariate(1_000),
            request_id=rng.randbytes(16).hex(),
        )
        record.priority, record.tenant = CALLERS[workload]
        if rng.random() < failing:
            record.status, record.error = 500, "http 500"
            record.error_detail = f"The engine failed, and request {record.request_id} was lost."
        else:
            record.status, record.emulated = 200, True
            record.affinity = rng.choice(("new", "stayed", "moved"))
            record.prompt_tokens, record.output_tokens = rng.randint(20, 30_000), rng.randint(2, 800)
            record.cached_tokens = rng.randrange(record.prompt_tokens)
            record.ttft_s, record.time_per_token_s = rng.lognormvariate(-2, 1), rng.uniform(0.005, 0.05)
            record.latency_s = record.ttft_s + record.output_tokens * record.time_per_token_s
        yield record


def write_run(folder: Path, rows: int, failing: float) -> Path:
    folder.mkdir(parents=True)
    origins = [Origin(cell, "http://127.0.0.1:1") for cell in CELLS]
    plan = LoadPlan(origins, "mixed", rows / DURATION_S, DURATION_S)
    run = Run(started="2026-01-01T00:00:00+00:00", plan=plan, model="made-up", salt="", duration_s=DURATION_S)
    write_json(folder / RUN_FILE, run)
    recorder = Recorder(folder)
    recorder.add(made_up(rows, failing))
    recorder.close()
    return folder


def save_again(original: Path, folder: Path) -> Path:
    folder.mkdir()
    shutil.copy(original / RUN_FILE, folder)
    with (
        (original / REQUESTS_FILE).open(newline="") as source,
        (folder / REQUESTS_FILE).open("w", encoding="utf-16", newline="") as saved,
    ):
        rows = ([cell.replace(".", ",") for cell in row] for row in csv.reader(source))
        csv.writer(saved, delimiter=";").writerows(rows)
    return folder


def measure(name: str, folder: Path) -> bool:
    """Prints a row, and returns whether it is within the limits."""
    command = [sys.executable, "-m", "testbed", "report", folder, "--slo", "ttft_p90=1000"]
    began = time.monotonic()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, _, usage = os.wait4(process.pid, 0)
    wall_s, peak_mb = time.monotonic() - began, usage.ru_maxrss * 1024 / 1e6
    if not (folder / "report.html").exists():
        sys.exit(f"dlb report failed on {folder}")
    print(f"| {name} | {wall_s:.1f} | {usage.ru_utime + usage.ru_stime:.1f} | {peak_mb:,.0f} |", flush=True)
    return wall_s < MOST_S and peak_mb < MOST_MB


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="Leave the runs in this folder.")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        parent = options.keep or Path(scratch)
        print("| requests.csv | Time, s | CPU, s | Peak memory, MB |\n| --- | --- | --- | --- |")
        written = write_run(parent / "written", options.rows, failing=0.01)
        within = [
            measure("As written, 1% failed", written),
            measure("Saved again: UTF-16, semicolons, decimal commas", save_again(written, parent / "saved")),
            measure("90% failed, no two messages alike", write_run(parent / "failed", options.rows, 0.9)),
        ]
    sys.exit(not all(within))


if __name__ == "__main__":
    main()
