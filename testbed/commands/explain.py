import asyncio
import sys
from typing import Annotated
from urllib.parse import quote

import msgspec
import typer

from router.core.explain.explanation import Explanation, Slowest
from testbed.commands._operator import RouterUrl, TlsCa, TlsCert, TlsKey, connect
from testbed.errors import RunError, UserError
from testbed.explanation import render_explanation, render_slowest
from testbed.router_client import RouterError
from testbed.terminal import Terminal

_TIMEOUT_S = 45  # A router may wait for several others in turn.


def command(
    url: RouterUrl,
    request_id: Annotated[
        str | None,
        typer.Argument(metavar="[REQUEST_ID]", help="A reply's x-request-id. Without it, list the slowest."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the router's own JSON.")] = False,
    tls_ca: TlsCa = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
) -> None:
    """Say where a recent request went, what else it could have had, and where its time went.

    Any root or leaf will do. The key comes from DLB_ADMIN_KEY. The exit status is 1 if no record is found.
    """
    router, client = connect(url, _TIMEOUT_S, tls_ca, tls_cert, tls_key)
    path = (
        "slowest" if request_id is None else f"explain?id={quote(request_id.strip(), '', errors='replace')}"
    )
    try:
        page = asyncio.run(client.ask("GET", f"{router}/dlb/{path}"))
    except RouterError as error:
        if error.code in ("request_not_found", "bad_request_id"):
            raise (RunError if error.status == 404 else UserError)(error.reason) from None
        too_old = ". A router of the first release keeps no records" if error.code == "unknown_route" else ""
        raise UserError(f"{error}{too_old}") from None
    try:
        if request_id is None:
            view = render_slowest(msgspec.json.decode(page, type=Slowest))
        else:
            view = render_explanation(msgspec.json.decode(page, type=Explanation))
    except (ValueError, RecursionError):
        raise RunError(f"{router} did not answer as a router does") from None
    if as_json:
        sys.stdout.buffer.write(msgspec.json.format(page) + b"\n")
    else:
        Terminal().print(view)
