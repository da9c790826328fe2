"""Learns each server's step costs from the requests that it completes.

A request's latency is a sum: so many steps, so many tokens of context read, so many prefilled, and so on,
each at its cost. So the costs are a regression, by non-negative least squares on the relative error. A
server's samples are summed into one small matrix, which fades as new ones come.

The pool is fitted first, from all of its servers, each put at the same speed. Each server's fit is then
shrunk toward the pool's, and is the pool's exactly unless its samples plainly differ. So a new server is used
at once, and like servers are treated alike.

Costs are fitted once a second, over about 150 recent samples. Routing decides which samples arrive, so a
wrong belief could keep itself alive. Three rules prevent that. A server has its pool's costs until it
differs by more than chance. A server that looks slow is believed to be so for two minutes at most, and is
then tried again. And when its last six samples clearly contradict the fit, its history is dropped.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from router.core.model.steps import StepCosts
from router.protocol.bounds import Amount, Positive

_Array = NDArray[np.float64]

# A prompt waits for the step in progress to end, and then takes one of its own.
STEPS_TO_FIRST_TOKEN = 1.5

_SLOTS = 2.0 ** np.arange(9)  # Where the wait for a slot may bend.

# Round figures for a mid-size model on a recent GPU, in the order of `_terms`. Only their proportions matter
# once there is a sample. Requests are taken to queue at any load that has not been seen, from 4 on.
_BASE_S = 0.015
_SCALE = np.array([_BASE_S, 1e-4, 5e-8, 1e-4, 1e-4, 1e-4, 1e-9, 4 * _BASE_S, *np.full(len(_SLOTS), _BASE_S)])
_PRIOR = _SCALE * np.array([1] * 8 + [0.5 * (slots >= 4) for slots in _SLOTS])
# No request and no prompt is free, or a server could be given all of them.
_LEAST = _SCALE * np.array([0.01, 0.1, 0, 0.02] + [0] * (len(_SCALE) - 4))
_MAX_ATTENTION = 2e-4
_SATURATED = 0.7
_TRIED = 0.5  # The evidence that a bend needs, in samples of twice its load.
_STEEP = 0.6  # Full slots bend the wait by 1, and the prior by 0.5.

_MEMORY = 150  # In a server's samples.
_PULL_TO_PRIOR, _PULL_TO_POOL = 0.03, 0.5  # Each is worth about so many samples.
_ALIKE = 0.03  # Servers whose latencies differ by less are not told apart.
_CHANCE = 8  # About how many costs can fit the noise.
_SERVER_WINDOW, _POOL_WINDOW = 6, 12  # The samples over which a change of speed is looked for.
_SURPRISE = 0.15  # In the logarithm of the latency, on top of three standard errors.
# A server that looks slow gets no more samples. So each is believed only so long, and it is tried again.
_BELIEF_S, _LONGEST_BELIEF_S = 5.0, 120.0


class Observation(Struct, frozen=True, array_like=True, gc=False):
    """One request's time on a server, and what the server did meanwhile."""

    server: str
    latency_s: Positive
    steps: Amount
    rif: Amount  # This and the next are averages over those steps.
    held: Amount
    prompt: Amount
    hit: Amount
    stalled: Amount = 0  # The backlog that came after it, and was prefilled while it decoded.
    ahead: Amount = 0  # The backlog that it found,
    overflow: Amount = 0  # the memory that was lacking,
    found: Amount = 0  # and the requests.
    implies_first_token: bool = False  # That was not seen, but the reply's length was.

    @property
    def is_whole(self) -> bool:
        """If not, it ends at the first token, and its request has another that does not."""
        return self.steps != STEPS_TO_FIRST_TOKEN


class Evidence(NamedTuple):
    """All that is known of one server. It never changes, so it can go to another thread."""

    moments: _Array  # Of the terms and the latency.
    costs: _Array
    weight: float = 0.0  # How many samples stand behind it, after fading.
    drift: float = 0.0  # How far its latest samples were from its costs, in the logarithm.
    sampled_at: float = 0.0


class Fit(NamedTuple):
    pool: StepCosts
    servers: dict[str, StepCosts]  # Only those that differ from the pool.
    evidence: dict[str, Evidence]
    shape: _Array = _PRIOR  # The pool's costs, as the regression has them.
    spread: float = 0.1  # The samples' usual relative error.
    samples: int = 0
    drift: float = 0.0  # As a server's, over them all.


def _terms(samples: Sequence[Observation], usual_steps: float) -> _Array:
    """A row for each: how much it had of each cost. A wait depends on others' lengths, not on its own."""
    rows = [
        (s.steps, s.rif, s.held, s.prompt, s.hit, s.stalled, s.ahead, s.overflow, s.found) for s in samples
    ]
    steps, rif, held, prompt, hit, stalled, ahead, overflow, found = np.array(rows, dtype=float).T
    new = np.maximum(prompt - hit, 0)
    decoding = steps, steps * rif, steps * held
    prefill = new, stalled, ahead, new * (prompt + hit) / 2
    excess = np.maximum((found[:, None] + 1) / _SLOTS - 1, 0)
    return np.column_stack([*decoding, *prefill, usual_steps * overflow, usual_steps * excess])


def _step_costs(costs: _Array, usual_steps: float, tried: int = 0) -> StepCosts:
    """Samples have gone beyond the first `tried` of the bends."""
    base_s, request_s, context_s, prefill_s, stall_s, queue_s, pair_s, overflow_s, *waits_s = costs.tolist()
    knees = zip(_SLOTS.tolist(), waits_s, strict=True)
    return StepCosts(
        *(base_s, request_s, context_s, prefill_s, stall_s, queue_s),
        attention=min(pair_s / prefill_s, _MAX_ATTENTION),
        overflow_s=usual_steps * overflow_s,
        knees=tuple((slots, usual_steps * wait_s / slots) for slots, wait_s in knees if wait_s),
        slot_share=1 / float(_SLOTS[np.argmax(waits_s)]) if max(waits_s) > _STEEP * base_s else 0.0,
        slots=_slots(waits_s[:tried], base_s, request_s),
    )


def _slots(waits_s: Sequence[float], base_s: float, request_s: float) -> int:
    """The bends' average place. There are no slots unless they are steep enough to leave no gain beyond."""
    slope = sum(wait_s / slots for wait_s, slots in zip(waits_s, _SLOTS.tolist(), strict=False))
    slots = sum(waits_s) / slope if slope else 0
    return round(slots) if sum(waits_s) > _SATURATED * (base_s + request_s * slots) else 0


def unlearned(usual_steps: float) -> Fit:
    return Fit(_step_costs(_PRIOR, usual_steps), {}, {})


def fit(now: float, last: Fit, samples: Mapping[str, Sequence[Observation]], usual_steps: float) -> Fit:
    """`samples` has the new ones of each server that is still there, and some server must have had one."""
    evidence, errors = {}, []
    for name, new in samples.items():
        known = last.evidence.get(name)
        if new:
            known, error = _updated(now, known, last, new, usual_steps)
            errors.append(error)
        if known:
            evidence[name] = known
    error = np.concatenate(errors)
    usual_error = 1.25 * float(np.minimum(abs(error), 3 * last.spread + 0.01).mean())
    spread = usual_error + 0.97 ** len(error) * (last.spread - usual_error)
    drift = _drift(last.drift, error, _POOL_WINDOW) if last.evidence else 0.0
    # A pool that gets only a trickle has too few samples on any one server to show a change there.
    if _is_surprise(drift, last.spread, _POOL_WINDOW):
        return fit(now, last._replace(evidence={}), samples, usual_steps)

    moments = np.stack([each.moments for each in evidence.values()])
    weights = np.array([each.weight for each in evidence.values()])
    shape, slowness = _fit_pool(moments, weights, last.shape)
    own = _ridge(moments, slowness[:, None] * shape, _PULL_TO_POOL)
    ages_s = np.array([now - each.sampled_at for each in evidence.values()])
    fresh = np.maximum(1 - ages_s / np.minimum(_BELIEF_S * weights, _LONGEST_BELIEF_S), 0)
    believed = shape + (fresh * _credit(moments, weights, own - shape, spread))[:, None] * (own - shape)
    bends = moments.sum(axis=0).diagonal()[-1 - len(_SLOTS) : -1]
    tried = int((bends * shape[0] ** 2 > _TRIED).sum())
    return Fit(
        pool=_step_costs(shape, usual_steps, tried),
        servers={
            name: _step_costs(costs, usual_steps, tried)
            for name, costs, differs in zip(evidence, believed, (believed != shape).any(axis=1), strict=True)
            if differs
        },
        evidence={
            name: each._replace(costs=costs)
            for (name, each), costs in zip(evidence.items(), own, strict=True)
        },
        shape=shape,
        spread=spread,
        samples=last.samples + sum(map(len, samples.values())),
        drift=drift,
    )


def _updated(
    now: float, known: Evidence | None, last: Fit, samples: Sequence[Observation], usual_steps: float
) -> tuple[Evidence, _Array]:
    """With the new samples, and their errors. When they plainly contradict the past, it is dropped."""
    moments, costs, weight, drift, _ = known or Evidence(np.zeros((len(_SCALE) + 1,) * 2), last.shape)
    terms, latencies_s = _terms(samples, usual_steps), np.array([each.latency_s for each in samples])
    expected_s = terms @ costs
    errors = np.log(latencies_s / expected_s)
    drift = _drift(drift, errors, _SERVER_WINDOW)
    keep = (1 - 1 / _MEMORY) ** len(samples)
    if not known or _is_surprise(drift, last.spread, _SERVER_WINDOW):
        keep = drift = 0.0
        expected_s = expected_s * np.exp(np.median(errors))
    # Dividing by the mean of the two bounds the pull of any one sample, however far out it is.
    rows = np.column_stack([terms, latencies_s]) / ((latencies_s + expected_s) / 2)[:, None]
    weight = keep * weight + len(samples)
    return Evidence(keep * moments + rows.T @ rows, costs, weight, drift, now), errors


def _drift(drift: float, errors: _Array, window: int) -> float:
    """No one sample moves it far."""
    return drift + (1 - (1 - 1 / window) ** len(errors)) * (float(errors.clip(-1, 1).mean()) - drift)


def _is_surprise(drift: float, spread: float, window: int) -> bool:
    return abs(drift) > _SURPRISE + 3 * spread / math.sqrt(2 * window)


def _fit_pool(moments: _Array, weights: _Array, shape: _Array) -> tuple[_Array, _Array]:
    """The usual server's costs, and how many times as long each server takes."""
    slowness = _slowness(moments, shape)
    usual = np.exp(np.average(np.log(slowness), weights=weights / (weights + 3)))
    slowness /= usual
    rescale = np.ones(moments.shape[:2])
    rescale[:, :-1] = slowness[:, None]
    pooled = np.einsum("sij,si,sj->ij", moments, rescale, rescale)[None]
    # The prior's scale is taken from the steps, since its waits may be far from the truth.
    center = _PRIOR * (usual * shape[:4] @ pooled[0, :4, -1]) / (_PRIOR[:4] @ pooled[0, :4, -1])
    shape = _ridge(pooled, center[None], _PULL_TO_PRIOR)[0]
    return shape, _slowness(moments, shape)


def _slowness(moments: _Array, costs: _Array) -> _Array:
    slowness: _Array = (moments[:, -1, :-1] @ costs) / (moments[:, :-1, :-1] @ costs @ costs)
    return slowness


def _ridge(moments: _Array, centers: _Array, stiffness: float) -> _Array:
    """For each server, the costs that fit best without straying far from its center, or below the least."""
    speed = (centers[:, :2].sum(axis=1) / _SCALE[:2].sum())[:, None]
    least, unit = speed * _LEAST, speed * _SCALE
    gram = moments[:, :-1, :-1] * unit[:, :, None] * unit[:, None, :]
    pull = moments[:, -1, :-1] * unit + stiffness * centers / unit
    free, floor, identity = np.ones(centers.shape, dtype=bool), least / unit, np.eye(centers.shape[1])
    gram += stiffness * identity
    while True:  # Each round holds at least one more cost at its floor.
        system = np.where(free[:, :, None], gram, identity)
        costs = np.linalg.solve(system, np.where(free, pull, floor)[..., None])[..., 0]
        if not (low := free & (costs < floor)).any():
            fitted: _Array = np.where(free, costs * unit, least)
            return fitted
        free &= ~low


def _credit(moments: _Array, weights: _Array, differences: _Array, spread: float) -> _Array:
    """How much of each server's difference from the pool to believe: none of what chance could give."""
    squares = np.einsum("si,sij,sj->s", differences, moments[:, :-1, :-1], differences) / weights
    chance = _ALIKE**2 + _CHANCE * spread**2 / weights
    credit: _Array = 1 - chance / np.maximum(squares, chance)
    return credit
