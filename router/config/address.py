"""Network addresses, as operators write them."""

import ipaddress
import re
from typing import Self
from urllib.parse import urlsplit

import msgspec

_DEFAULT_PORTS = {"http": 80, "https": 443}
_DISCOVERY = {"dns": "http", "dns+https": "https"}
_HOST_NAME = re.compile(r"(?![\d.]+$)\w([\w.-]*)", re.ASCII)


class Address(msgspec.Struct, frozen=True, order=True):
    """`host:port`, an `http(s)://` URL with an optional path prefix, or `dns://name:port`."""

    host: str
    port: int
    scheme: str = "http"
    prefix: str = ""
    every_record: bool = False  # Stands for each address that `host` resolves to.
    tls_name: str = ""  # For an address found that way: the name that its certificate must have.

    @classmethod
    def parse(cls, text: str) -> Self:
        def bad(cause: str) -> ValueError:
            shown = re.sub(r"[^/]*@", "...@", text)
            return ValueError(f"bad address {shown!r}: {cause}")

        try:
            url = urlsplit(text if "://" in text else f"//{text}")
            host = url.hostname or ""
        except ValueError:
            raise bad("expected host:port, or a URL") from None
        if url.scheme not in ("", *_DEFAULT_PORTS, *_DISCOVERY):
            raise bad("the scheme must be http, https, dns or dns+https")
        if "@" in url.netloc or url.query or url.fragment:
            raise bad("it may have no user, password or query")
        if not _is_ip(host) and not _HOST_NAME.fullmatch(host):
            raise bad("the host is neither a name nor an IP address (IPv6 goes in brackets)")
        try:
            port = url.port if url.port is not None else _DEFAULT_PORTS.get(url.scheme)
        except ValueError:
            port = 0
        if not port:
            raise bad("it needs a port from 1 to 65535, as in host:8000")
        if not re.fullmatch(r"[!-~]*", url.path):
            raise bad("the path has a space, or a character that needs escaping")
        scheme = _DISCOVERY.get(url.scheme, url.scheme or "http")
        return cls(host, port, scheme, url.path.rstrip("/").removesuffix("/v1"), url.scheme in _DISCOVERY)

    @property
    def authority(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def host_header(self) -> str:
        authority = f"{self.tls_name}:{self.port}" if self.tls_name else self.authority
        return authority.removesuffix(f":{_DEFAULT_PORTS[self.scheme]}")

    @property
    def url(self) -> str:
        return f"{self.scheme}://{self.authority}{self.prefix}"

    @property
    def is_loopback(self) -> bool:
        return ipaddress.ip_address(self.host).is_loopback if _is_ip(self.host) else self.host == "localhost"

    def at(self, ip: str) -> "Address":
        """One of the records that a `dns://` address stands for."""
        return Address(ip, self.port, self.scheme, self.prefix, tls_name=self.host)


def _is_ip(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True
