"""A run's report: one page that needs no other file, no script and no network."""

from collections.abc import Sequence

import jinja2

from loadgen.records import Record, Run
from testbed.run import plots, wording
from testbed.run.summary import Summary, grouped


def render_page(run: Run, summary: Summary, records: Sequence[Record]) -> str:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("testbed.run"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {"duration": wording.duration, "percent": wording.percent, "count": "{:,}".format}
    return templates.get_template("report.html.jinja").render(
        run=run,
        summary=summary,
        wording=wording,
        colours=plots.colours,
        distributions=_distributions(records),
        timelines=_timelines(summary, records),
        settings=_settings(run),
    )


def _distributions(records: Sequence[Record]) -> list[plots.Chart]:
    workloads = grouped(records, lambda record: record.workload)
    charts = [
        plots.distribution("End to end", workloads, lambda record: record.latency_s),
        plots.distribution("Time to first token", workloads, lambda record: record.ttft_s),
        plots.distribution("Time per token", workloads, lambda record: record.time_per_token_s),
    ]
    return [chart for chart in charts if chart]


def _timelines(summary: Summary, records: Sequence[Record]) -> list[plots.Chart]:
    if not records:
        return []
    if summary.cells:
        place, places = "cell", grouped(records, lambda record: record.cell)
        if unplaced := [record for record in records if not record.cell]:
            places["(no cell)"] = unplaced
    else:
        place, places = "origin", grouped(records, lambda record: record.origin)
    charts = [
        plots.arrivals(records, summary.duration_s, summary.elapsed_s),
        plots.in_flight(f"Requests in flight, by {place}", places, summary.elapsed_s),
        plots.latencies(grouped(records, lambda record: record.workload), summary.elapsed_s),
    ]
    return [chart for chart in charts if chart]


def _settings(run: Run) -> list[tuple[str, str]]:
    plan = run.plan
    settings = {
        "model": run.model,
        "engine": run.engine,
        "policy": run.policy,
        "context": run.max_model_len and f"{run.max_model_len:,} tokens",
        "workload": f"{plan.workload}, lengths × {plan.scale:g}, seed {plan.seed}",
        "rate": f"{wording.rate(plan.rate_rps)} requests/s, open loop",
        "duration": f"{plan.duration_s:g} s" if plan.duration_s else "until stopped",
        "session header": "on every request" if plan.session_header else None,
        "fields omitted": ", ".join(plan.omit),
        "Locust workers": run.workers if run.workers > 1 else None,
    }
    origins = [
        (f"origin {origin.name}", f"{origin.url}, weight {origin.weight:g}") for origin in plan.origins
    ]
    return [*((name, str(value)) for name, value in settings.items() if value), *origins, *run.facts.items()]
