"""An evaluation's report: one page, made from `evaluation.json` alone, which it also holds."""

from collections import Counter

from loadgen.files import pretty_json
from testbed.compare.figures import MEAN, METRICS, P90
from testbed.compare.page import FOR_RESULTS
from testbed.evaluate import findings
from testbed.evaluate.record import Evaluation, Server
from testbed.run import plots
from testbed.run.formatting import counted
from testbed.run.templating import template


def render_page(evaluation: Evaluation) -> str:
    settings = [workload.comparison.settings for workload in evaluation.workloads if workload.comparison]
    return template("evaluation.html.jinja", "testbed.evaluate", "testbed.compare").render(
        FOR_RESULTS,
        evaluation=evaluation,
        findings=findings,
        emulated=" (emulated)" * evaluation.emulated,
        colour=plots.colours(dict.fromkeys(name for each in settings for name in each.policies)),
        routers={name: about for each in settings for name, about in each.against.items()},
        servers=[_described(server, count) for server, count in Counter(evaluation.servers).items()],
        mean=MEAN,
        headlines=[MEAN, P90],
        metrics=[metric for metric in METRICS if metric.name != "cross_cell_share"],
        document=pretty_json(evaluation).decode(),
    )


def _described(server: Server, count: int) -> str:
    engine = " ".join(filter(None, [server.engine, server.version]))
    agent = f"{'with' if server.agent else 'without'} DLB's agent"
    return f"{counted(count, f'{engine} server')} of profile {server.profile + 1}, {agent}"
