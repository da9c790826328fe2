"""A comparison's folder, made without running anything."""

import json

from tests.support.runs import a_record, a_run, record_run


def record_comparison(folder, latencies_s, **settings):
    """`latencies_s` has, for each policy, the latency of every request in each of its runs.

    The file is written out here, as version 1 has it, so that a change to the format cannot pass unseen.
    """
    runs = []
    for policy, values_s in latencies_s.items():
        for number, latency_s in enumerate(values_s, start=1):
            name = f"{len(runs) + 1:03}-run"
            (folder / name).mkdir()
            records = [a_record(scheduled_s=step / 10, latency_s=latency_s, cell="us") for step in range(100)]
            record_run(folder / name, a_run(), records)
            turn = {"repeat": 1, "load": number} if "hold_p90_s" in settings else {"repeat": number}
            runs.append({"policy": policy, "rate_rps": 10 * turn.get("load", 1), "folder": name} | turn)
    usual = {"policies": [*latencies_s], "repeats": 2, "warmup_s": 1, "duration_s": 9, "homes": {"us": "us"}}
    content = {"version": 1, "started": "", "finished": True, "settings": usual | settings, "runs": runs}
    (folder / "comparison.json").write_text(json.dumps(content))
    return folder
