"""The options that `dlb root`, `dlb leaf` and `dlb route` share."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from router.config.address import Address
from router.config.document import ConfigError
from router.config.fleet import Fleet, load_fleet
from router.config.secrets import Tls
from router.net.service import MOST_WORKERS, Options, Role, run
from testbed.errors import UserError, user_errors

Listen = Annotated[str, typer.Option(metavar="HOST:PORT", help="Where to serve.")]
AdminListen = Annotated[
    str | None,
    typer.Option(metavar="HOST:PORT", help="Move /metrics, status and a root's peer traffic to this port."),
]
TlsCert = Annotated[
    Path | None,
    typer.Option(metavar="PEM", help="Serve TLS with this certificate, and show it to upstreams."),
]
TlsKey = Annotated[Path | None, typer.Option(metavar="PEM", help="The certificate's key.")]
TlsCa = Annotated[
    Path | None, typer.Option(metavar="PEM", envvar="DLB_TLS_CA", help="A private CA to trust for upstreams.")
]
TlsClientCa = Annotated[
    Path | None, typer.Option(metavar="PEM", help="Require callers to show a certificate from this CA.")
]
AllowOpen = Annotated[bool, typer.Option("--allow-open", help="Listen beyond loopback without secrets.")]
AccessLog = Annotated[bool, typer.Option("--access-log", help="Log every request, not only failures.")]
Workers = Annotated[
    int, typer.Option(metavar="N", min=1, max=MOST_WORKERS, help="Serve with N processes. Give each a core.")
]


def serve(options: Options, fleet: Fleet) -> None:
    if options.workers == 1:
        run(options, fleet)
    else:
        from router.net.workers.supervisor import supervise  # One process need not pay to load it.

        supervise(options, fleet)


def listen_address(flag: str, text: str) -> Address:
    if text.lstrip(":").isdecimal():
        raise UserError(f"{flag}: needs a host too, as in 127.0.0.1:{text.lstrip(':')}")
    try:
        address = Address.parse(text)
    except ValueError as error:
        raise UserError(f"{flag}: {error}") from None
    if address != Address(address.host, address.port):
        raise UserError(f"{flag}: expected HOST:PORT, found {text!r}")
    return address


def tier_command(role: Role, default_listen: str) -> Callable[..., None]:
    def command(
        config: Annotated[Path, typer.Option(metavar="FILE", help="The fleet file. Changes are followed.")],
        cell: Annotated[str, typer.Option(metavar="NAME", help="This router's cell.")],
        listen: Listen = default_listen,
        admin_listen: AdminListen = None,
        tls_cert: TlsCert = None,
        tls_key: TlsKey = None,
        tls_ca: TlsCa = None,
        tls_client_ca: TlsClientCa = None,
        allow_open: AllowOpen = False,
        access_log: AccessLog = False,
        workers: Workers = 1,
    ) -> None:
        main = listen_address("--listen", listen)
        admin = listen_address("--admin-listen", admin_listen) if admin_listen else None
        tls = Tls(tls_cert, tls_key, tls_ca, tls_client_ca)
        with user_errors(ConfigError):
            serve(
                Options(role, cell, main, config, admin, tls, allow_open, access_log, workers),
                load_fleet(config, cell),
            )

    return command
