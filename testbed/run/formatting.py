"""Figures as people read them, the same in the terminal and on the page."""

from testbed.run.summary import Summary

UNKNOWN = "–"
EMULATED = (
    "Emulated servers answered in this run: its figures come from a timing model, not from a real model."
)


def duration(seconds: float | None) -> str:
    if seconds is None:
        return UNKNOWN
    if seconds >= 0.9995:
        return f"{seconds:.2f} s" if seconds < 10 else f"{seconds:,.1f} s"
    return f"{1000 * seconds:.0f} ms" if seconds >= 0.01 else f"{1000 * seconds:.1f} ms"


def percent(share: float | None) -> str:
    if share is None:
        return UNKNOWN
    # One failure in a million must not read as none.
    return "<0.1%" if 0 < share < 0.001 else f"{100 * share:.1f}%"


def rate(per_s: float) -> str:
    return f"{per_s:,.0f}" if per_s >= 100 else f"{per_s:.3g}"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def answer(summary: Summary) -> str:
    """The run in a sentence or two."""
    if not summary.requests:
        return "No request was recorded."
    requests = counted(summary.requests, "emulated request" if summary.emulated else "request")
    if summary.errors == summary.requests:
        return f"{requests}, and none succeeded."
    failed = f"{summary.errors:,} failed ({percent(summary.errors / summary.requests)})"
    opening = f"{failed}. Half of the rest" if summary.errors else "no errors. Half"
    p50, p90 = duration(summary.overall.p50_s), duration(summary.overall.p90_s)
    return f"{requests}, {opening} were answered within {p50}, and nine in ten within {p90}."


def subject(summary: Summary) -> str:
    """What was measured."""
    engine = f"{summary.engine} engine" if summary.engine else ""
    policy = f"policy {summary.policy}" if summary.policy else ""
    return " · ".join(
        filter(None, [summary.model, engine, policy, f"{round(summary.duration_s, 1):,g} s of load"])
    )
