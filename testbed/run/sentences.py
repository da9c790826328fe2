"""What is said of a run, the same in the terminal and on the page."""

from testbed.run.formatting import counted, duration, duration_beside, percent
from testbed.run.summary import Group, Summary
from testbed.slo import Attainment

EMULATED = (
    "Emulated servers answered in this run: its figures come from a timing model, not from a real model."
)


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


def verdict(summary: Summary) -> str:
    """Of a run with objectives."""
    missed = sum(not attainment.met for attainment in summary.slo.values())
    if len(summary.slo) == 1:
        outcome, limits = f"The objective was {'missed' if missed else 'met'}", "its limit"
    elif missed:
        outcome = f"{missed} of {len(summary.slo)} objectives {'was' if missed == 1 else 'were'} missed"
        limits = "every limit"
    else:
        outcome, limits = "Every objective was met", "every limit"
    return f"{outcome}: {percent(summary.slo_share)} of requests succeeded within {limits}."


def reached(attainment: Attainment, summary: Summary) -> str:
    if attainment.reached_s is None:
        return "endless, as requests failed" if summary.errors else "no request had such a time"
    return duration_beside(attainment.reached_s, attainment.limit_s)


def cells(summary: Summary) -> dict[str, Group]:
    """A row for each cell, and one for the failures that were none's."""
    return summary.cells | ({"no cell": summary.no_cell} if summary.no_cell else {})


def subject(summary: Summary) -> str:
    """What was measured."""
    engine = f"{summary.engine} engine" if summary.engine else ""
    policy = f"policy {summary.policy}" if summary.policy else ""
    return " · ".join(
        filter(None, [summary.model, engine, policy, f"{round(summary.duration_s, 1):,g} s of load"])
    )
