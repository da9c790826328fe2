from typing import Annotated

import typer

from router.config.address import Address
from router.config.document import ConfigError
from router.config.fleet import Cell, Fleet
from router.config.secrets import Tls
from router.net.service import Options, Role, run
from testbed.commands import _router as shared
from testbed.errors import user_errors

_CELL = "local"


def command(
    urls: Annotated[
        list[str], typer.Argument(metavar="URL...", help="The servers: URLs, HOST:PORT or dns://NAME:PORT.")
    ],
    listen: shared.Listen = "127.0.0.1:8000",
    affinity: Annotated[bool, typer.Option(help="Return conversations to their prefix cache.")] = True,
    admin_listen: shared.AdminListen = None,
    tls_cert: shared.TlsCert = None,
    tls_key: shared.TlsKey = None,
    tls_ca: shared.TlsCa = None,
    tls_client_ca: shared.TlsClientCa = None,
    allow_open: shared.AllowOpen = False,
    access_log: shared.AccessLog = False,
) -> None:
    """Balance over servers that already run: root and leaf in one process and one hop, with no file.

    Secrets come from DLB_API_KEYS, DLB_SERVER_API_KEY and DLB_ADMIN_KEY. On loopback none is needed.
    """
    main = shared.listen_address("--listen", listen)
    admin = shared.listen_address("--admin-listen", admin_listen) if admin_listen else None
    with user_errors(ValueError):
        servers = tuple(map(Address.parse, urls))
        if main in servers:
            raise ValueError(f"{main.url} is this router's own address; choose another with --listen")
    tls = Tls(tls_cert, tls_key, tls_ca, tls_client_ca)
    fleet = Fleet(cells={_CELL: Cell(servers=servers)}, affinity=affinity)
    with user_errors(ConfigError):
        run(Options(Role.BOTH, _CELL, main, None, admin, tls, allow_open, access_log), fleet)
