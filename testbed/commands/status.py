import asyncio
import sys
import time
from pathlib import Path
from typing import Annotated

import msgspec
import typer
from rich.console import Console
from rich.live import Live

from router.config.address import Address
from router.config.document import ConfigError
from router.config.secrets import Secrets, Tls
from router.core.status import Status
from testbed.errors import UserError, user_errors
from testbed.router_client import RouterClient, RouterError
from testbed.status import render

_REFRESH_S = 0.5
_TIMEOUT_S = 5


def command(
    url: Annotated[
        str, typer.Argument(metavar="URL", help="A root or a leaf; its admin port, if it has one.")
    ],
    once: Annotated[
        bool, typer.Option("--once", help="Print once, as when the output is no terminal.")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the router's own JSON, once.")] = False,
    tls_ca: Annotated[
        Path | None, typer.Option(metavar="PEM", envvar="DLB_TLS_CA", help="A private CA to trust.")
    ] = None,
    tls_cert: Annotated[
        Path | None, typer.Option(metavar="PEM", help="A client certificate to show.")
    ] = None,
    tls_key: Annotated[Path | None, typer.Option(metavar="PEM", help="The certificate's key.")] = None,
) -> None:
    """Show a fleet's live state as one router sees it, and why traffic goes where it does.

    The key comes from DLB_ADMIN_KEY.
    """
    with user_errors(ValueError, ConfigError):
        address, key = Address.parse(url), Secrets.read().admin.first
        client = RouterClient(key, _TIMEOUT_S, Tls(tls_cert, tls_key, tls_ca).for_upstreams())
    status, page = _fetch(client, address.url)
    console = Console()
    if as_json:
        sys.stdout.buffer.write(msgspec.json.format(page) + b"\n")
    elif once or not console.is_terminal:
        (console if console.is_terminal else Console(width=160)).print(render(status))
    else:
        with Live(render(status), console=console, auto_refresh=False) as live:
            while True:
                time.sleep(_REFRESH_S)
                live.update(render(_fetch(client, address.url)[0]), refresh=True)


def _fetch(client: RouterClient, url: str) -> tuple[Status, bytes]:
    try:
        return asyncio.run(client.status_page(url))
    except RouterError as error:
        raise error if error.status == 200 else UserError(str(error)) from None
