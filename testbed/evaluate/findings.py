"""What an evaluation found, in sentences that are the same in the terminal and on the page."""

from collections.abc import Iterator

from testbed.compare.formatting import EMULATED, listed
from testbed.evaluate.record import Evaluation, Workload
from testbed.hardware.procedure import TOLERATED_ERROR
from testbed.run.formatting import counted

_NOTABLE_SLOWDOWN = 1.2
_STANDINGS = {"ahead": "ahead of", "level": "within noise of", "behind": "behind"}


def headline(evaluation: Evaluation) -> str:
    clauses: list[str] = []
    for standing, relation in _STANDINGS.items():
        if names := [each.name for each in evaluation.workloads if each.results.standing == standing]:
            rival = "it" if clauses else "the best other router"
            clauses.append(f"{relation} {rival} on {listed(names)}")
    servers = counted(len(evaluation.servers), "emulated server" if evaluation.emulated else "server")
    if not clauses:
        return f"No comparison on the {servers} has a result."
    return f"On {servers}, DLB is {', and '.join(clauses)}."


def answer_of(workload: Workload) -> str:
    return workload.results.answer or "It was not run."


def caveats(evaluation: Evaluation) -> Iterator[str]:
    if evaluation.emulated:
        yield EMULATED
    elif not evaluation.gpus:
        yield "No GPU is named: the servers had none, or were on another machine and --gpus was not given."
    if not evaluation.finished:
        yield "The evaluation was cut short. This is what had finished."
    if once := [each.name for each in evaluation.workloads if each.results.repeats == 1]:
        yield f"On {listed(once)} there was one repeat, so even a wide gap counts as noise."
    if (worst := max((p.error.worst for p in evaluation.profiles if p.error), default=0)) > TOLERATED_ERROR:
        yield (
            f"The calibration is up to {worst:.0%} out, so the loads may be lighter or heavier than was "
            "meant. Every router still met the same load."
        )
    if evaluation.slowdown >= _NOTABLE_SLOWDOWN:
        yield (
            f"A server takes {evaluation.slowdown:.1f} times as long while the others are busy, as those "
            "that share a GPU or cores do. That leaves a router less to gain."
        )
    if uncached := sum(server.prefix_caching is False for server in evaluation.servers):
        yield (
            f"Prefix caching is off on {counted(uncached, 'server')}, and the loads were sized as if it "
            "were on."
        )
    if capped := [each.name for each in evaluation.workloads if each.load and each.load.capped]:
        yield (
            f"On {listed(capped)} the servers could take more than the generator sends, so routers have "
            "less reason to differ. Fewer servers or a larger model would be busier."
        )
