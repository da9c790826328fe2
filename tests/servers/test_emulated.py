import time
from types import SimpleNamespace

import pytest

from servers import emulated
from servers.emulated import EmulatedEngine
from servers.engine import Generation
from servers.timing import Timing


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now_s=0.0)
    monkeypatch.setattr(emulated, "time", SimpleNamespace(monotonic=lambda: clock.now_s))
    return clock


async def test_a_late_loop_catches_up_and_does_not_drift(clock):
    engine = EmulatedEngine(Timing(max_num_seqs=1).with_rates(100, 1e12, 1e12))
    first, second = Generation([1], max_tokens=100), Generation([2], max_tokens=100)
    engine.submit(first)
    engine.submit(second)
    clock.now_s = 1.505
    assert engine.load().running == 1
    assert (len(first.output), first.finish_reason) == (100, "length")
    assert (len(second.output), second.finish_reason) == (50, None)
    engine.close()


async def test_no_token_comes_before_its_time():
    engine, generation = EmulatedEngine(Timing().with_rates(100)), Generation([1], max_tokens=10)
    started_s = time.monotonic()
    engine.submit(generation)
    while not generation.finish_reason:
        await generation.progress.wait()
        generation.progress.clear()
        assert len(generation.output) <= (time.monotonic() - started_s) * 100
