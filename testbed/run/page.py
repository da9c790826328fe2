"""A run's report: one page that needs no other file, no script and no network."""

from loadgen.client_settings import ClientSettings
from loadgen.records import Run
from testbed.run import formatting, plots, sentences
from testbed.run.columns import Requests
from testbed.run.over_time import OverTime
from testbed.run.readings import Timeline
from testbed.run.summary import Summary
from testbed.run.templating import template


def render_page(run: Run, summary: Summary, requests: Requests, timeline: Timeline) -> str:
    over_time = OverTime(summary, requests, timeline)
    return template("report.html.jinja").render(
        run=run,
        summary=summary,
        formatting=formatting,
        sentences=sentences,
        workload_colours=plots.colours(summary.workloads, plots.WORKLOAD_PALETTE),
        distributions=_distributions(requests),
        events=over_time.events(),
        policies=over_time.policies(),
        timelines=over_time.charts(),
        curves=timeline.curves,
        curve_charts=plots.latency_curves(dict(sorted(timeline.curves.items())), over_time.colours),
        settings=_settings(run),
    )


def _distributions(requests: Requests) -> list[plots.Chart]:
    served = {name: requests.succeeded(rows) for name, rows in requests.workload.groups().items()}
    measures = {
        "End to end": requests.latency_s,
        "Time to first token": requests.ttft_s,
        "Time per token": requests.time_per_token_s,
    }
    charts = [
        plots.cumulative(
            title, {name: times_s[rows] for name, rows in served.items()}, plots.WORKLOAD_PALETTE
        )
        for title, times_s in measures.items()
    ]
    return [chart for chart in charts if chart]


def _client(client: ClientSettings) -> str:
    facts = [
        client.unstreamed and f"{client.unstreamed:.0%} unstreamed",
        client.key_env and f"the key in {client.key_env}",
        client.service_tier and f"service tier {client.service_tier}",
        *(f"{name}: {value}" for name, value in client.headers.items()),
    ]
    return ", ".join(str(fact) for fact in facts if fact)


def _settings(run: Run) -> list[tuple[str, str]]:
    plan = run.plan
    settings = {
        "model": run.model,
        "engine": run.engine,
        "policy": run.policy,
        "context": run.max_model_len and f"{run.max_model_len:,} tokens",
        "workload": f"{plan.workload}, lengths × {plan.scale:g}, seed {plan.seed}",
        "rate": f"{formatting.rate(plan.rate_rps)} requests/s, open loop",
        "duration": f"{plan.duration_s:g} s" if plan.duration_s else "until stopped",
        "session header": "on every request" if plan.session_header else None,
        "fields omitted": ", ".join(plan.omit),
        "Locust workers": run.workers if run.workers > 1 else None,
    }
    settings |= {f"{part} requests": _client(plan.client(part)) for part in plan.clients and plan.parts}
    origins = [
        (f"origin {origin.name}", f"{origin.url}, weight {origin.weight:g}") for origin in plan.origins
    ]
    return [*((name, str(value)) for name, value in settings.items() if value), *origins, *run.facts.items()]
