from pathlib import Path
from typing import Annotated

import typer

from router.config.address import Address
from router.config.document import ConfigError
from router.config.fleet import Cell, Fleet, load_routable
from router.config.secrets import Tls
from router.net.service import Options, Role
from testbed.commands import _router as shared
from testbed.errors import UserError, user_errors

_CELL = "local"


def command(
    urls: Annotated[
        list[str] | None,
        typer.Argument(metavar="[URL]...", help="The servers: URLs, HOST:PORT or dns://NAME:PORT."),
    ] = None,
    config: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="A fleet file of one cell, in place of URLs. Changes are followed."
        ),
    ] = None,
    listen: shared.Listen = "127.0.0.1:8000",
    affinity: Annotated[bool, typer.Option(help="Return conversations to their prefix cache.")] = True,
    admin_listen: shared.AdminListen = None,
    tls_cert: shared.TlsCert = None,
    tls_key: shared.TlsKey = None,
    tls_ca: shared.TlsCa = None,
    tls_client_ca: shared.TlsClientCa = None,
    allow_open: shared.AllowOpen = False,
    access_log: shared.AccessLog = False,
    workers: shared.Workers = 1,
) -> None:
    """Balance over servers that already run: root and leaf in one process and one hop.

    Secrets come from DLB_API_KEYS, DLB_SERVER_API_KEY and DLB_ADMIN_KEY. On loopback none is needed.
    """
    main = shared.listen_address("--listen", listen)
    admin = shared.listen_address("--admin-listen", admin_listen) if admin_listen else None
    with user_errors(ConfigError):
        fleet = _from_file(config, urls, affinity) if config else _from_flags(urls, affinity)
        ((name, cell),) = fleet.cells.items()
        if main in cell.servers:
            raise UserError(f"{main.url} is this router's own address; choose another with --listen")
        tls = Tls(tls_cert, tls_key, tls_ca, tls_client_ca)
        options = Options(Role.BOTH, name, main, config, admin, tls, allow_open, access_log, workers)
        shared.serve(options, fleet)


def _from_flags(urls: list[str] | None, affinity: bool) -> Fleet:
    if not urls:
        raise UserError("Missing argument: give the servers' URLs, or --config FILE")
    with user_errors(ValueError):
        return Fleet(cells={_CELL: Cell(servers=tuple(map(Address.parse, urls)))}, affinity=affinity)


def _from_file(config: Path, urls: list[str] | None, affinity: bool) -> Fleet:
    if urls or not affinity:
        setting = "the servers" if urls else "`affinity: false`"
        raise UserError(f"with --config, put {setting} in {config} and not on the command line")
    return load_routable(config)
