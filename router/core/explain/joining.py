"""Joins a root's record of a request with those of the leaves that it tried."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from heapq import nlargest
from operator import attrgetter

from msgspec import Struct
from msgspec.structs import asdict

from router.core.explain.explanation import Alternative, Brief, Explanation, Slowest, Step
from router.core.explain.findings import findings_of, result_of, summary_of
from router.core.explain.history import latency_s, silence_s
from router.core.explain.timing import rounded, timing_of
from router.core.record import Attempt, Option, Record

SLOWEST_WINDOW_S = 600.0
_SLOWEST_SHOWN = 10


class Sighting(Struct, frozen=True):
    """One router's record, as it passes to another."""

    router: str
    serial: int  # These two tell it from any other.
    cell: str
    is_root: bool
    age_s: float  # Since the request came there.
    record: Record

    @property
    def origin(self) -> str:
        """The cell of the root that the request came through, if this is a leaf's record and it did."""
        return self.record.request.origin if self.record.request else ""


def explain(sightings: Sequence[Sighting], unanswered: Sequence[str] = ()) -> Explanation:
    """Of the latest request among them. `unanswered` is the routers that might have known more."""
    entrances = [each for each in sightings if not each.origin]
    first = min(entrances or sightings, key=attrgetter("age_s"))
    at_leaves = {s.record.request.serial: s.record for s in sightings if s.origin and s.record.request}
    record, ending = first.record, first.record.ending
    last = record.tried[-1] if record.tried else None
    at_leaf = (at_leaves.get(last.serial) if last else None) if first.is_root else record
    on_server = at_leaf.tried[-1] if at_leaf and at_leaf.tried else None
    refusals = (each.ending.refusal for each in (record, at_leaf) if each and each.ending)
    told = Explanation(
        **asdict(_brief(first, at_leaf if first.is_root else None)),
        summary="",
        findings=[],
        notes=[],
        origin=first.origin or first.cell,
        server=on_server.url if on_server else None,
        priority=record.request.priority if record.request else None,
        affinity=record.stickiness,
        refusal=next(filter(None, refusals), None),
        prompt_tokens=ending.prompt_tokens if ending else None,
        cached_tokens=ending.cached_tokens if ending else None,
        output_tokens=ending.output_tokens if ending else None,
        predicted_cached_tokens=round(on_server.outlook.hit) if on_server and on_server.outlook else None,
        attempts=_steps(record, at_leaves),
        side=record.request.side or None if record.request else None,
    )
    told.summary, told.findings = summary_of(told), findings_of(told, at_leaf)
    told.notes = [*_notes(told, first, len(entrances)), *(f"{url} did not answer." for url in unanswered)]
    return told


def slowest(sightings: Sequence[Sighting]) -> Slowest:
    def by(measure: Callable[[Record], float]) -> list[Brief]:
        return [_brief(each) for each in slowest_by(measure, sightings)]

    return Slowest(window_s=SLOWEST_WINDOW_S, by_latency=by(latency_s), by_first_token=by(silence_s))


def slowest_by(measure: Callable[[Record], float], sightings: Sequence[Sighting]) -> list[Sighting]:
    timed = [each for each in sightings if measure(each.record)]
    return nlargest(_SLOWEST_SHOWN, timed, key=lambda each: measure(each.record))


def _brief(sighting: Sighting, at_leaf: Record | None = None) -> Brief:
    record, ending = sighting.record, sighting.record.ending
    return Brief(
        id=record.id,
        model=record.request.model if record.request else "",
        tenant=record.tenant,
        cell=record.cell or sighting.cell,
        outcome=ending.outcome if ending else "running",
        status=(ending.status or None) if ending else None,
        age_s=round(sighting.age_s, 3),
        latency_s=round(record.elapsed_s, 6),
        first_token_s=record.first_token_s and round(record.first_token_s, 6),
        timing=rounded(timing_of(record, at_leaf)),
        alias=record.request.alias or None if record.request else None,
    )


def _steps(record: Record, at_leaves: Mapping[int, Record]) -> list[Step]:
    steps = []
    for attempt in record.tried:
        is_at_leaf = attempt.outlook is None
        within = at_leaves.get(attempt.serial) if is_at_leaf else None
        step = Step(
            cell=attempt.cell,
            url=attempt.url,
            start_s=round(attempt.sent_s, 6),
            duration_s=round(attempt.took_s, 6),
            result=result_of(attempt, record),
            failed=bool(attempt.fault),
            rule=attempt.choice.rule,
            alternatives=_alternatives(attempt, attempt.cell if is_at_leaf else attempt.url),
            rtt_s=round(attempt.rtt_s, 6) if is_at_leaf else None,
            attempts=_steps(within, {}) if within else None,
        )
        steps.append(step)
    return steps


def _alternatives(attempt: Attempt, chosen: str) -> list[Alternative]:
    return [
        Alternative(
            option.name,
            option.name == chosen,
            round(option.rif, 2),
            option.price_s and round(option.price_s, 6),
            option.cached and round(option.cached, 4),
        )
        for option in sorted(attempt.choice.options, key=Option.rank)
    ]


def _notes(told: Explanation, first: Sighting, requests: int) -> Iterator[str]:
    if requests > 1:
        yield f"{requests} requests have had this id, and this is the latest."
    if first.origin:
        yield f"This is only the leaf's part. For the rest, ask a root of cell {first.origin}."
    if (
        first.is_root
        and told.attempts
        and told.attempts[-1].attempts is None
        and not told.attempts[-1].failed
    ):
        yield f"No leaf of cell {told.cell} has a record of it any more, so the server's part is missing."
    if told.first_token_s is None and told.timing.decode_s:
        yield "Its reply was not streamed, so the split between prefill and decoding is an estimate."
    if told.outcome == "ok" and told.cached_tokens is None:
        yield "The reply did not say how much of the prompt was cached."
