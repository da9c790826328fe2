"""Puts an explanation into words: how the request went, and a sentence for each part that took its time."""

from collections.abc import Iterator

from router.core.explain.explanation import Explanation, Step
from router.core.formatting import duration
from router.core.load import IDLE, Load
from router.core.record import Attempt, Fault, Outcome, Record, Stickiness

_NOTABLE = 0.15  # Of the latency, or else of the wait for a first token.
_COLD = 0.1  # Of a prompt. So much may be no more than a shared system prompt.

_FAULTS: dict[str, str] = {
    Fault.UNREACHABLE: "could not be reached",
    Fault.NOT_SENT: "was not asked, for want of a descriptor, a port or memory",
    Fault.BROKE: "gave no usable reply",
    Fault.FAILED: "failed",
    Fault.FULL: "was full",
    Fault.UNFIT: "could not serve it",
    Fault.DECLINED: "declined it",
}
_OUTCOMES: dict[str, str] = {
    Outcome.OK: "It took",
    Outcome.REJECTED: "It was rejected after",
    Outcome.FAILED: "It failed after",
    Outcome.ABANDONED: "Its client left after",
}


def result_of(attempt: Attempt, record: Record) -> str:
    if attempt.fault:
        detail = ", ".join(filter(None, [str(attempt.status or ""), attempt.cause]))
        return _FAULTS.get(attempt.fault, attempt.fault) + (f" ({detail})" if detail else "")
    if not record.ending:
        return "still has it"
    if record.ending.outcome is Outcome.ABANDONED:
        return "had it when the client left"
    if record.ending.outcome is Outcome.FAILED and attempt.status < 400:
        return "did not finish its reply"
    return f"answered ({attempt.status})" if attempt.status else "answered"


def summary_of(told: Explanation) -> str:
    opening = f"{_OUTCOMES.get(told.outcome, 'It has been running for')} {duration(told.latency_s)}"
    if told.status and told.status >= 400:
        opening += f", with status {told.status}" + (f" ({told.refusal})" if told.refusal else "")
    if told.first_token_s is not None:
        opening += f", and its first token came after {duration(told.first_token_s)}"
    return f"{opening}.{_steering(told)}"


def _steering(told: Explanation) -> str:
    if not told.alias:
        return ""
    if not told.side:
        return f" It asked for {told.alias}, and followed a stored response to {told.model}."
    if told.side != told.model:
        lacking = "which" if told.side == told.alias else f"whose side {told.side}"
        return f" It asked for {told.alias}, {lacking} had no server, so it fell back to {told.model}."
    return "" if told.model == told.alias else f" It asked for {told.alias}, and its side is {told.model}."


def findings_of(told: Explanation, at_leaf: Record | None) -> list[str]:
    timing = told.timing
    before_s = told.first_token_s or told.latency_s
    parts = [
        (timing.network_s, before_s, _network(told)),
        (timing.queue_s, before_s, f"in the leaf's queue, at {told.priority} priority, for want of room"),
        (
            timing.retry_s,
            before_s,
            f"in attempts that came to nothing: {'; '.join(_failures(told.attempts))}",
        ),
        (timing.server_queue_s, before_s, f"waiting inside the server, by estimate{_ahead(_found(at_leaf))}"),
        (timing.prefill_s, before_s, f"in prefill{_cache(told)}"),
        (timing.decode_s, told.latency_s, f"in decoding{_pace(told, at_leaf)}"),
        (timing.upstream_s, before_s, f"in cell {told.cell}, in parts that are not known"),
    ]
    return [
        f"It spent {duration(seconds)} {words}."
        for seconds, whole_s, words in sorted(parts, reverse=True)
        if seconds > _NOTABLE * whole_s
    ]


def _network(told: Explanation) -> str:
    rtt_s = told.attempts[-1].rtt_s if told.attempts else None
    if rtt_s is None or told.cell == told.origin:
        return "on the network, in receiving its body" + ("" if rtt_s is None else " and reaching the leaf")
    return (
        f"on the network: it went from cell {told.origin} to {told.cell}, a round trip of {duration(rtt_s)}"
    )


def _failures(steps: list[Step]) -> Iterator[str]:
    for step in steps:
        if within := [*_failures(step.attempts or [])]:
            yield from within
        elif step.failed:
            yield f"{step.url} {step.result}"


def _found(at_leaf: Record | None) -> Load:
    outlook = at_leaf.tried[-1].outlook if at_leaf and at_leaf.tried else None
    return outlook.found if outlook else IDLE


def _ahead(found: Load) -> str:
    prompts = f", with {found.waiting:,.0f} tokens yet to prefill" if found.waiting else ""
    return f". The server already had {found.rif:,.0f} in flight{prompts}"


def _cache(told: Explanation) -> str:
    prompt, cached, predicted = told.prompt_tokens, told.cached_tokens, told.predicted_cached_tokens
    if prompt and cached is not None:
        words, is_cold = f": {cached:,} of its {prompt:,} prompt tokens were cached", cached <= _COLD * prompt
        words += "" if predicted is None else f", and {predicted:,} had been predicted"
    elif predicted is not None:
        words, is_cold = f": {predicted:,} tokens were predicted to be cached", not predicted
    else:
        return ""
    if told.affinity == Stickiness.MOVED:
        return f"{words}. It had been moved away from its cache"
    if is_cold and told.affinity:
        is_new = told.affinity == Stickiness.NEW
        return (
            f"{words}. The cache was cold, since {'the prompt was new' if is_new else 'the server lost it'}"
        )
    return words


def _pace(told: Explanation, at_leaf: Record | None) -> str:
    ending = at_leaf and at_leaf.ending
    tokens = told.output_tokens or (ending.token_events if ending else 0)
    words = f" {tokens:,} tokens, {duration(told.timing.decode_s / (tokens - 1))} each" if tokens > 1 else ""
    if rif := _found(at_leaf).rif:
        words += f", on a server that already had {rif:,.0f} in flight"
    return words + (". Its client read slowly" if ending and ending.paced else "")
