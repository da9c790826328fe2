import asyncio
import sys
import time
from typing import Annotated

import msgspec
import typer
from rich.live import Live

from router.core.status import Status
from testbed.commands._operator import RouterUrl, TlsCa, TlsCert, TlsKey, connect
from testbed.errors import UserError
from testbed.router_client import RouterClient, RouterError
from testbed.status import render
from testbed.terminal import Terminal

_REFRESH_S = 0.5
_TIMEOUT_S = 5


def command(
    url: RouterUrl,
    once: Annotated[
        bool, typer.Option("--once", help="Print once, as when the output is no terminal.")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the router's own JSON, once.")] = False,
    tls_ca: TlsCa = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
) -> None:
    """Show a fleet's live state as one router sees it, and why traffic goes where it does.

    The key comes from DLB_ADMIN_KEY.
    """
    router, client = connect(url, _TIMEOUT_S, tls_ca, tls_cert, tls_key)
    status, page = _fetch(client, router)
    terminal = Terminal()
    if as_json:
        sys.stdout.buffer.write(msgspec.json.format(page) + b"\n")
    elif once or not terminal.is_terminal:
        terminal.print(render(status))
    else:
        with Live(render(status), console=terminal, auto_refresh=False) as live:
            while True:
                time.sleep(_REFRESH_S)
                live.update(render(_fetch(client, router)[0]), refresh=True)


def _fetch(client: RouterClient, url: str) -> tuple[Status, bytes]:
    try:
        return asyncio.run(client.status_page(url))
    except RouterError as error:
        raise error if error.status == 200 else UserError(str(error)) from None
