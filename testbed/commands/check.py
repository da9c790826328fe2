"""`dlb check`: validate a fleet file or a testbed file."""

from pathlib import Path
from typing import Annotated

import typer

from router.config.document import ConfigError
from router.config.fleet import load_fleet
from testbed.errors import user_errors
from testbed.fleet.describe import describe_events, describe_fleet, describe_load, describe_testbed
from testbed.fleet.kinds import is_testbed_file
from testbed.fleet.spec import load_testbed
from testbed.shipped import or_example


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A YAML file of either kind.")],
) -> None:
    """Validate a fleet file or a testbed file, and describe it. Nothing is started or contacted.

    A mistake gets one line with its place and cause, and exit status 2.
    """
    with user_errors(ConfigError):
        if is_testbed_file(found := or_example(file)):
            spec = load_testbed(found)
            kind, lines = "testbed", [*describe_testbed(spec), describe_load(spec), *describe_events(spec)]
        else:
            kind, lines = "fleet", [*describe_fleet(load_fleet(found))]
    print(f"{file} is a valid {kind} file:", "\n".join(lines))
