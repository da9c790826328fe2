"""The live emulator against published measurements that its profile was not fitted to.

    python -m benchmarks.hardware MEASUREMENTS.csv [PROFILE...]

Each row is left out of a fit, and its closed loop is then sent to a server that runs on that fit.
"""

import asyncio
import statistics
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.routers.contenders import emulated_servers
from testbed.fleet.measure import MeasuredServer, asking
from testbed.hardware.catalog import fit_deployment
from testbed.hardware.measurements import read_measurements
from testbed.hardware.profile import profile_of

PROFILES = ("qwen3-32b-2xh100", "qwen3-32b-4xh100", "llama3-70b-fp8-4xh100")
SHORTEST_REQUEST_S = 4.0  # A server is sped up until its requests take this long. HTTP then hardly counts.
MAX_SPEED = 8  # Beyond it a step is under a millisecond or two, and the machine cannot keep up.
AT_ONCE = 7


async def mean_latency_s(url, loop):
    latencies_s, unsent = [], iter(range(loop.clients * loop.rounds))

    async def client(ask):
        for _ in unsent:
            started_s = time.monotonic()
            await ask(loop.lengths)
            latencies_s.append(time.monotonic() - started_s)

    async with asking(MeasuredServer(url, "emulated", loop.clients)) as ask:
        await asyncio.gather(*(client(ask) for _ in range(loop.clients)))
    return statistics.fmean(latencies_s)


def speed_for(measurement):
    """Many clients make more work for the machine, so their requests are sped up less."""
    speed = measurement.latency_s / max(SHORTEST_REQUEST_S, measurement.loop.clients / 8)
    return min(max(1, speed), MAX_SPEED)


async def all_latencies_s(urls, measurements):
    return await asyncio.gather(
        *(mean_latency_s(url, m.loop) for url, m in zip(urls, measurements, strict=True))
    )


def errors_of(deployment, measurements, folder):
    flags = {}
    for index, measurement in enumerate(measurements):
        timing = fit_deployment(deployment, [*measurements[:index], *measurements[index + 1 :]])
        (path := folder / f"{index}.yaml").write_text(
            profile_of(timing, about="", source="", errors=[0]).as_yaml()
        )
        flags[measurement] = [f"--hardware={path}", f"--speed={speed_for(measurement)}"]
    for start in range(0, len(measurements), AT_ONCE):
        some = measurements[start : start + AT_ONCE]
        with emulated_servers([flags[measurement] for measurement in some]) as urls:
            live_s = asyncio.run(all_latencies_s(urls, some))
        for measurement, latency_s in zip(some, live_s, strict=True):
            error = latency_s * speed_for(measurement) / measurement.latency_s - 1
            print(f"  {measurement.loop}: {measurement.latency_s:.2f} s measured, {error:+.1%}", flush=True)
            yield abs(error)


def main(table, *names):
    for deployment, measurements in read_measurements(Path(table)).items():
        if deployment.name in (names or PROFILES):
            with tempfile.TemporaryDirectory() as folder:
                errors = list(errors_of(deployment, measurements, Path(folder)))
            mean, worst = statistics.fmean(errors), max(errors)
            print(
                f"{deployment.name}: {mean:.1%} on average and {worst:.1%} at worst, over {len(errors)} rows"
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
