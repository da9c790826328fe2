import math
import random
from collections import deque

import pytest

from servers.timing import Batcher, Job, PrefixCache, Timing

# A step takes 10 ms, plus 1 ms for each job decoding and 0.1 ms for each prompt token.
ROUND = {"decode_rate": 100, "batch_rate": 1_000, "prefill_rate": 10_000}


def run(timing, arrivals):
    batcher = Batcher(timing)
    for at_s, job in arrivals:
        batcher.advance(at_s)
        batcher.submit(job, at_s)
    batcher.advance(1e9)
    return batcher


def step_by_step(timing, arrivals):
    """The same schedule, taken one step at a time. Gives each job's first and last token times."""
    pending, running, times, now_s = deque(arrivals), {}, {}, 0.0
    while pending or running:
        now_s = now_s if running else max(now_s, pending[0][0])
        decoding = [job for job, left in running.items() if not left["prompt"]]
        budget = left_over = timing.max_num_batched_tokens - len(decoding)
        prompts = deque(job for job in running if job not in decoding)
        while left_over:
            if not prompts:
                if not pending or pending[0][0] > now_s or len(running) == timing.max_num_seqs:
                    break
                prompts.append(job := pending.popleft()[1])
                running[job] = {"prompt": job.prompt_tokens, "output": job.output_tokens}
            left = running[prompts.popleft()]
            chunk = min(left_over, left["prompt"])
            left["prompt"], left_over = left["prompt"] - chunk, left_over - chunk
        now_s += timing.step_s(len(decoding), budget - left_over)
        for job, left in list(running.items()):
            if not left["prompt"]:
                times[job] = (times.get(job, [now_s])[0], now_s)
                left["output"] -= 1
                if not left["output"]:
                    del running[job]
    return times


def test_a_lone_job_takes_its_prefill_and_then_a_step_for_each_token():
    job = Job(1_000, 11)
    run(Timing(**ROUND), [(5.0, job)])
    assert (job.first_token_s, job.finished_s) == pytest.approx((5.11, 5.22))


def test_speed_divides_every_time():
    job = Job(1_000, 11)
    run(Timing(**ROUND).faster(2), [(0.0, job)])
    assert (job.first_token_s, job.finished_s) == pytest.approx((0.055, 0.11))


@pytest.mark.parametrize("seed", range(10))
def test_spans_give_the_same_times_as_single_steps(seed):
    rng = random.Random(seed)
    timing = Timing(**ROUND, max_num_seqs=rng.choice([1, 4, 32]), max_num_batched_tokens=256)
    starts = sorted(rng.uniform(0, 20) for _ in range(80))
    arrivals = [(at_s, Job(rng.randint(1, 900), rng.randint(1, 60))) for at_s in starts]
    expected = step_by_step(timing, arrivals)
    run(timing, arrivals)
    for job, times in expected.items():
        assert (job.first_token_s, job.finished_s) == pytest.approx(times)


def test_a_long_job_is_two_events():
    batcher, job = Batcher(Timing()), Job(10, 1_000_000)
    batcher.submit(job, 0)
    assert batcher.advance(batcher.next_event_s) == []
    assert batcher.advance(batcher.next_event_s) == [job]
    assert batcher.next_event_s == math.inf


def test_tokens_come_one_a_step_within_a_span():
    batcher, job = Batcher(Timing(**ROUND)), Job(100, 50)
    batcher.submit(job, 0)
    for now_s, tokens, step_end_s in [(0.019, 0, 0.02), (0.021, 1, 0.031), (0.135, 11, 0.141)]:
        batcher.advance(now_s)
        assert (batcher.generated(job, now_s), batcher.step_end_s(now_s)) == pytest.approx(
            (tokens, step_end_s)
        )


@pytest.mark.parametrize("cancel_s", [0.005, 1.0], ids=["in prefill", "in decode"])
def test_a_cancelled_job_gives_up_its_place_within_a_step(cancel_s):
    batcher = Batcher(Timing(**ROUND, max_num_seqs=1))
    running, queued, last = Job(10, 10_000), Job(10, 10_000), Job(10, 1)
    for job in (running, queued, last):
        batcher.submit(job, 0)
    batcher.advance(cancel_s)
    batcher.cancel(queued, cancel_s)
    batcher.cancel(running, cancel_s)
    assert batcher.advance(cancel_s + 0.023) == [last]
    assert (batcher.running, list(batcher.waiting)) == ([], [])


def test_cached_blocks_are_not_computed_again():
    first, again, next_turn = Job(64, 33, range(6)), Job(64, 1, range(4)), Job(200, 1, range(12))
    run(Timing(**ROUND), [(0, first), (10, again), (20, next_turn)])
    assert [job.cached_tokens for job in (first, again, next_turn)] == [0, 48, 96]
    assert next_turn.first_token_s == pytest.approx(20 + 0.01 + 0.0104)


def test_the_cache_evicts_the_tail_of_what_was_used_least_recently():
    cache = PrefixCache(capacity_tokens=6, block_tokens=1)
    for keys in ("abc", "def", "abc", "gh"):
        cache.store(keys, keys)
    assert ["".join(cache.match(keys, 99)) for keys in ("abc", "def", "gh")] == ["abc", "d", "gh"]
