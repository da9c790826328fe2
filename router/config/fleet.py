"""The fleet file, which every router reads. docs/reference/fleet-file.md describes each setting."""

import re
from pathlib import Path
from typing import Annotated, Self

from msgspec import Meta, Struct
from msgspec.structs import replace

from router.config.address import Address
from router.config.aliases import check_aliases
from router.config.document import ConfigError, Document, unknown
from router.core.settings import Seconds, Settings

VERSION = 1
SESSION_HEADERS = ("x-session-id", "x-session-affinity", "session-id")

DEFAULT_TENANT = "default"  # That of the keys in `DLB_API_KEYS`.

_MIB = 2**20
_HEADER_NAME = re.compile(r"[\w-]+", re.ASCII)
_MAX_CELL_NAME = 63
_TENANT_NAME = re.compile(r"[\w.@-]{1,63}", re.ASCII)  # It travels in headers, and labels metrics.

Size = Annotated[int, Meta(ge=1)]


class AddedRoute(str):
    """A path to forward, beside the usual ones."""

    __slots__ = ()

    @classmethod
    def parse(cls, text: str) -> Self:
        if not re.fullmatch(r"(/[\w:~-][\w.:~-]*)+/?", text, re.ASCII):
            raise ValueError(f"expected a whole path, such as /generate, found {text[:60]!r}")
        if text.startswith(("/dlb/", "/v1/models", "/v1/responses")) or text in (
            "/health",
            "/ready",
            "/metrics",
        ):
            raise ValueError(f"{text} is one of the router's own routes")
        return cls(text)


class Origin(str):
    """As a browser writes it."""

    __slots__ = ()

    @classmethod
    def parse(cls, text: str) -> Self:
        if not re.fullmatch(r"\*|[\w+.-]+://[\w.:\[\]-]+/?", text, re.ASCII):
            raise ValueError(f"expected `*` or an origin, such as https://chat.example, found {text[:60]!r}")
        return cls(re.sub(r"^(https://.*):443$|^(http://.*):80$", r"\1\2", text.lower().removesuffix("/")))


class Limits(Struct, frozen=True):
    body_bytes: Size = 64 * _MIB
    buffered_bytes: Size = 512 * _MIB
    requests_in_flight: Size = 20_000
    receive_timeout_s: Seconds = 60.0
    send_timeout_s: Seconds = 60.0
    stream_idle_s: Seconds | None = None
    drain_delay_s: Annotated[float, Meta(ge=0, le=3600)] = 0.0
    drain_timeout_s: Seconds = 300.0

    def __post_init__(self) -> None:
        if self.buffered_bytes < self.body_bytes:
            raise ValueError(f"buffered_bytes ({self.buffered_bytes}) must be at least body_bytes")


class Cell(Struct, frozen=True):
    roots: tuple[Address, ...] = ()
    leaves: tuple[Address, ...] = ()
    servers: tuple[Address, ...] = ()
    gateway: Address | None = None
    routes_to: tuple[str, ...] | None = None
    drain: bool = False
    capacity_rps: Annotated[float, Meta(gt=0, le=1e9)] | None = None  # Only `mnlb` reads it.


class Fleet(Settings, frozen=True, kw_only=True):
    version: int = VERSION
    cells: dict[str, Cell]
    session_headers: tuple[str, ...] = ()
    routes: tuple[AddedRoute, ...] = ()
    cors_origins: tuple[Origin, ...] = ()
    keep_alive_s: Seconds | None = None
    limits: Limits = Limits()

    @property
    def is_routable(self) -> bool:
        """Whether one process can serve it whole, as `dlb route` does. Then it need list no router."""
        return len(self.cells) == 1 and all(cell.servers for cell in self.cells.values())

    def permitted(self, origin: str) -> tuple[str, ...]:
        """The cells to which requests that arrive in `origin` may go. None, if there is no such cell."""
        if origin not in self.cells:
            return ()
        routes_to = self.cells[origin].routes_to
        return tuple(self.cells) if routes_to is None else routes_to

    def wider_than(self, old: "Fleet") -> dict[str, list[str]]:
        """For each cell that `old` restricted, those that its requests may now go to and could not before."""
        restricted = [name for name, cell in old.cells.items() if cell.routes_to is not None]
        added = {name: sorted({*self.permitted(name)} - {*old.permitted(name)}) for name in restricted}
        return {name: cells for name, cells in added.items() if cells}

    def entrances(self, origin: str, name: str) -> tuple[Address, ...]:
        """Where a root in `origin` finds the leaves of a cell."""
        cell = self.cells[name]
        return (cell.gateway,) if cell.gateway and (name != origin or not cell.leaves) else cell.leaves


def load_fleet(path: Path, cell: str | None = None) -> Fleet:
    """Reads and checks a fleet file. For a root or a leaf, `cell` is its own."""
    document = Document(path)
    fleet = document.read(Fleet, version=VERSION)
    if not fleet.cells:
        raise document.error(("cells",), "needs at least one cell")
    for name in fleet.cells:
        _check_cell(document, fleet, name, needs_routers=cell is not None or not fleet.is_routable)
    _check_addresses(document, fleet)
    for index, header in enumerate(fleet.session_headers):
        if not _HEADER_NAME.fullmatch(header) or header.lower() == "x-request-id":
            raise document.error(("session_headers", index), f"{header!r} cannot be a session's header")
    _check_tenants(document, fleet)
    check_aliases(document, fleet.endpoints)
    if cell is not None and cell not in fleet.cells:
        raise ConfigError(f"{path}: {unknown('cell', cell, fleet.cells)}")
    return fleet


def load_routable(path: Path, cell: str | None = None) -> Fleet:
    """A fleet file for `dlb route`, less any routers that it lists. `cell` is the name that it must keep."""
    fleet = load_fleet(path)
    if not fleet.is_routable:
        problem = f"has {len(fleet.cells)} cells" if len(fleet.cells) > 1 else "lists no `servers`"
        raise ConfigError(f"{path}: {problem}, but `dlb route` needs one cell and its servers")
    ((name, only),) = fleet.cells.items()
    if cell not in (None, name):
        raise ConfigError(f"{path}: the cell {cell!r} cannot be renamed without a restart")
    return replace(fleet, cells={name: Cell(servers=only.servers)})


def check_cell_name(name: str) -> None:
    """Names travel in headers, so they must be short and printable. Raises ValueError."""
    if not name or len(name) > _MAX_CELL_NAME or not name.isprintable():
        raise ValueError(f"a cell's name must be 1 to {_MAX_CELL_NAME} printable characters")


def _check_cell(document: Document, fleet: Fleet, name: str, *, needs_routers: bool) -> None:
    cell, place = fleet.cells[name], ("cells", name)
    try:
        check_cell_name(name)
    except ValueError as error:
        raise document.error(place, str(error)) from None
    if needs_routers and not (cell.roots or cell.leaves or cell.gateway):
        raise document.error(place, "needs `leaves`, a `gateway` or `roots`")
    if needs_routers and cell.servers and not (cell.leaves or cell.gateway):
        raise document.error(place, "has `servers`, but no `leaves` to send requests to them")
    for index, other in enumerate(cell.routes_to or ()):
        if other not in fleet.cells:
            raise document.error((*place, "routes_to", index), unknown("cell", other, fleet.cells))
    if cell.roots and not any(fleet.entrances(name, other) for other in fleet.permitted(name)):
        raise document.error((*place, "routes_to"), "leaves this cell's roots no cell with leaves to use")


def _check_tenants(document: Document, fleet: Fleet) -> None:
    """One with no keys is allowed, since that is how its last is revoked."""
    owners: dict[str, str] = {}
    for name, tenant in fleet.tenants.items():
        if not _TENANT_NAME.fullmatch(name):
            raise document.error(("tenants", name), "a tenant's name is 1 to 63 letters, digits and `._@-`")
        for index, digest in enumerate(tenant.key_sha256):
            if owners.setdefault(digest, name) != name:
                raise document.error(
                    ("tenants", name, "key_sha256", index), f"is also a key of {owners[digest]}"
                )


def _check_addresses(document: Document, fleet: Fleet) -> None:
    """An address given twice within a cell is a slip. Across cells it is not: each cluster has its own."""
    for name, cell in fleet.cells.items():
        seen: dict[Address, str] = {}
        for role in ("roots", "leaves", "servers"):
            for index, address in enumerate(getattr(cell, role)):
                if address in seen:
                    cause = f"duplicate address {address.url}, already in `{seen[address]}`"
                    raise document.error(("cells", name, role, index), cause)
                seen[address] = role
