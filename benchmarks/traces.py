"""Peak memory and CPU time to replay a shuffled trace, and one with ten times the rows. Nothing is sent.

python -m benchmarks.traces
"""

import gzip
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from random import Random

from loadgen.plan import TRACE, LoadPlan, Origin, Trace
from loadgen.schedule import schedule

ROWS = (30_000, 300_000)


def write(path, rows):
    """In Bailian's format, which has the most to keep: blocks and conversations."""
    rng = Random(0)
    with gzip.open(path, "wt", compresslevel=1) as file:
        for index in range(rows):
            row = {"timestamp": round(rng.uniform(0, 3600), 3), "chat_id": index, "parent_chat_id": index - 9}
            lengths = {"input_length": 120, "output_length": 30, "hash_ids": list(range(index, index + 8))}
            print(json.dumps(row | lengths), file=file)


def replay(path):
    plan = LoadPlan([Origin("only", "")], TRACE, 0, None, trace=Trace(path))
    requests = sum(1 for _ in schedule(plan))
    peak_mib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )
    print(f"{requests:,} rows: {peak_mib:.1f} MiB at the peak, {time.process_time():.1f} s of CPU")


def main():
    with tempfile.TemporaryDirectory() as folder:
        for rows in ROWS:
            write(path := Path(folder) / "trace.jsonl.gz", rows)
            subprocess.run([sys.executable, "-m", "benchmarks.traces", path], check=True)


if __name__ == "__main__":
    replay(sys.argv[1]) if sys.argv[1:] else main()
