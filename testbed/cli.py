"""The `dlb` command.

A subcommand's module is imported only when it runs, so a router's process never loads the testbed's
libraries, and `dlb --help` works whichever extras are installed.
"""

import sys
from importlib import import_module, metadata
from typing import Annotated, NoReturn

import typer

from testbed.errors import RunError, UserError

COMMANDS = {
    "demo": "Start a local fleet, load it with sand and boulders, and write a report.",
    "up": "Start a local fleet, and leave it running.",
    "route": "Balance over servers that already run, in one process and with no file.",
    "root": "Run a root router, which picks a cell.",
    "leaf": "Run a leaf router, which picks a server.",
    "server": "Run an inference server.",
    "check": "Validate a fleet file or a testbed file.",
    "key": "Make an API key for a tenant, and its hash for the fleet file.",
    "status": "Show a fleet's live state, and why traffic goes where it does.",
    "explain": "Say where a recent request went, and where its time went.",
    "load": "Drive any OpenAI-compatible URL with Locust.",
    "trace": "Describe a trace of real requests.",
    "link": "Relay TCP with a delay, to put distance between cells.",
    "compare": "Run policies side by side, and say which is best.",
    "evaluate": "Measure DLB and other routers on your vLLM servers, for a report to send back.",
    "hardware": "List the models and GPUs that the emulated engine can stand in for.",
    "calibrate": "Fit the emulated engine to a real server.",
    "simulate": "Compare the policies on simulated fleets, as the paper does.",
    "plan": "Find the fewest servers that meet your objectives, by simulation.",
    "migration": "Estimate what a change did to latency, from figures before and after it.",
    "report": "Rebuild the report of a run's folder.",
}

EXTRAS = {
    "testbed": {
        "flask",
        "httpx",
        "huggingface_hub",
        "jinja2",
        "joblib",
        "locust",
        "matplotlib",
        "psutil",
        "statsmodels",
    },
    "cpu": {"torch", "transformers"},
}


def main() -> NoReturn:
    args = sys.argv[1:] or ["--help"]
    try:
        sys.exit(application(args[0])(args, prog_name="dlb", standalone_mode=False))
    except typer.TyperException as error:
        _fail(" ".join(error.format_message().split()), 2)
    except UserError as error:
        _fail(str(error), 2)
    except RunError as error:
        _fail(str(error), 1)
    except ModuleNotFoundError as error:
        for extra, modules in EXTRAS.items():
            if (error.name or "").partition(".")[0] in modules:
                _fail(f'this needs the [{extra}] extra: in a clone, run pip install ".[{extra}]"', 2)
        raise
    except (KeyboardInterrupt, typer.Abort):
        sys.exit(130)


def application(chosen: str) -> typer.Typer:
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback()(_options)
    for name, summary in COMMANDS.items():
        module = import_module(f"testbed.commands.{name}") if name == chosen else None
        register = app.command(
            name, short_help=summary, context_settings=getattr(module, "CONTEXT_SETTINGS", None)
        )
        register(module.command if module else lambda: None)
    return app


def _show_version(asked: bool) -> None:
    if asked:
        print(f"dlb {metadata.version('dlb-testbed')}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """A global load balancer for LLM inference, and the testbed that proves it."""


def _fail(message: str, status: int) -> NoReturn:
    print(f"dlb: {message}", file=sys.stderr)
    sys.exit(status)
