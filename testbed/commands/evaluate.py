"""`dlb evaluate`: measure DLB and other routers on running servers, and write one report to send back."""

import asyncio
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from loadgen.plan import LoadError, base_url
from loadgen.records import REPORT_FILE
from loadgen.text import printable
from router.config.address import Address
from router.config.descriptors import raise_descriptor_limit
from router.config.document import ConfigError, unknown
from testbed.compare.contender import Contender, External, Peer, parse_contenders
from testbed.errors import RunError, UserError, user_errors
from testbed.evaluate.programme import RIVALS, WORKLOADS, Programme
from testbed.evaluate.runner import run_evaluation
from testbed.evaluate.servers import find_servers
from testbed.evaluate.summary import print_evaluation
from testbed.fleet import peers
from testbed.fleet.launch import say
from testbed.fleet.options import check_duration
from testbed.fleet.processes import signals_as_interrupts
from testbed.run.folder import new_folder
from testbed.run.formatting import counted


def command(
    urls: Annotated[
        list[str],
        typer.Argument(
            metavar="URL URL...", help="Two or more idle vLLM servers of one model, not a router."
        ),
    ],
    gpus: Annotated[
        str | None,
        typer.Option(
            metavar="TEXT",
            help="What they run on, for the report, as in '2 x H100 each'. By default this machine's GPUs, "
            "if the servers are on it.",
        ),
    ] = None,
    model: Annotated[str | None, typer.Option(metavar="NAME", help="By default the first they list.")] = None,
    workload: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help=f"Only this one of {', '.join(WORKLOADS)}. May be repeated."),
    ] = None,
    against: Annotated[
        list[str] | None,
        typer.Option(metavar="ROUTER", help=f"May be repeated.  [default: {', '.join(RIVALS)}]"),
    ] = None,
    repeats: Annotated[
        int, typer.Option(min=1, max=1000, metavar="N", help="Of each router. Intervals need two or more.")
    ] = 3,
    duration: Annotated[
        float | None,
        typer.Option(
            metavar="S", help="Seconds of each run, with its warm-up.  [default: 120, or 200 for agent]"
        ),
    ] = None,
    dry_run: Annotated[
        bool,
        typer.Option("--dry-run", help="Check the servers, say how long it would take, and send no load."),
    ] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The folder. By default a new one under runs/.")
    ] = None,
    json: Annotated[
        bool, typer.Option("--json", help="Print evaluation.json in place of the summary.")
    ] = False,
) -> None:
    """Calibrate against your vLLM servers, run DLB and other routers before them, and write one report.

    There is nothing to tune: the loads are sized from the calibration. It says how long it will take, and
    Ctrl-C keeps what has finished. The report has no key, prompt or address in it, and nothing is uploaded.

    The servers' key comes from DLB_SERVER_API_KEY.
    """
    check_duration(duration)
    programme = Programme(_workloads(workload or []), _contenders(against or RIVALS), repeats, duration)
    if out and any(out.glob("*")):  # A comparison that was there would be taken into the report.
        raise UserError(f"{out} is not empty: choose another folder")
    with signals_as_interrupts(), user_errors(ConfigError):
        servers = asyncio.run(find_servers(_server_urls(urls), model))
        names = ", ".join(contender.name for contender in programme.contenders[1:])
        say(f"DLB against {names}, on {counted(len(servers), 'server')} of {servers[0].card.id}")
        say(programme.outlook())
        if dry_run:
            return
        raise_descriptor_limit()
        folder = new_folder(out)
        evaluation = run_evaluation(servers, programme, gpus and printable(gpus.strip()), folder)
    print_evaluation(evaluation, as_json=json)
    say(f"The report to send is {folder / REPORT_FILE}")
    if not any(each.results.best for each in evaluation.workloads):
        raise RunError("no router has a result: see the reports of the runs")


def _server_urls(texts: list[str]) -> list[str]:
    words = " ".join(texts).replace(",", " ").split()
    with user_errors(LoadError, ValueError):
        urls = [Address.parse(base_url(word, "DLB_SERVER_API_KEY")).url for word in words]
    if twice := [url for url in urls if urls.count(url) > 1]:
        raise UserError(f"{twice[0]} is given twice")
    if len(urls) < 2:
        raise UserError("routers can differ only before two servers or more: `dlb calibrate` measures one")
    return urls


def _workloads(texts: list[str]) -> list[str]:
    names = " ".join(texts).lower().replace("_", "-").replace(",", " ").split()
    if strangers := [name for name in names if name not in WORKLOADS]:
        raise UserError(f"--workload: {unknown('workload', strangers[0], WORKLOADS)}")
    return [*dict.fromkeys(names or WORKLOADS)]


def _contenders(against: Sequence[str]) -> list[Contender]:
    contenders = parse_contenders("auto", against)
    for contender in contenders:
        if isinstance(contender, External):
            raise UserError("--against takes a router's name here: `dlb compare` takes a URL")
        if isinstance(contender, Peer):
            peers.find(contender.program)
    return contenders
