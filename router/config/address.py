"""Network addresses, as operators write them."""

import ipaddress
import re
from typing import Self
from urllib.parse import urlsplit

import msgspec

_DEFAULT_PORTS = {"http": 80, "https": 443}
_DISCOVERY = {"dns": "http", "dns+https": "https"}
_KUBERNETES = {"k8s": "http", "k8s+https": "https"}
_LABEL = r"[a-z0-9](?:[a-z0-9-]{0,61}[a-z0-9])?"
_SERVICE = re.compile(rf"(?:({_LABEL})/)?({_LABEL}):({_LABEL})(/[^?#]*)?")
_HOST_NAME = re.compile(r"(?![\d.]+$)(?=\w)([\w-]{1,63}(\.|$))+", re.ASCII)
_PATH = re.compile(r"[!-~]*")


class Address(msgspec.Struct, frozen=True, order=True):
    """`host:port`, an `http(s)://` URL, `dns://name:port` or `k8s://[namespace/]service:port`.

    All but the first may end in a path prefix.
    """

    host: str
    port: int
    scheme: str = "http"
    prefix: str = ""
    every_record: bool = (
        False  # Stands for many: each address that `host` resolves to, unless it is a Service.
    )
    tls_name: str = ""  # For an address found that way: the name that its certificate must have.
    namespace: str = ""  # That of `service`. With none, it is the router's own.
    service: str = ""  # Stands for each of that Kubernetes Service's endpoints.
    port_name: str = ""  # Where the Service's port is given by name, `port` is 0.

    @classmethod
    def parse(cls, text: str) -> Self:
        def bad(cause: str) -> ValueError:
            shown = re.sub(r"[^/]*@", "...@", text)
            return ValueError(f"bad address {shown!r}: {cause}")

        kind, _, rest = text.partition("://")
        if scheme := _KUBERNETES.get(kind.lower()):
            try:
                return cls._of_service(scheme, rest)
            except ValueError as error:
                raise bad(str(error)) from None
        try:
            url = urlsplit(text if "://" in text else f"//{text}")
            host = url.hostname or ""
        except ValueError:
            raise bad("expected host:port, or a URL") from None
        if url.scheme not in ("", *_DEFAULT_PORTS, *_DISCOVERY):
            raise bad("the scheme must be http, https, dns, dns+https, k8s or k8s+https")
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
        if not _PATH.fullmatch(url.path):
            raise bad("the path has a space, or a character that needs escaping")
        scheme = _DISCOVERY.get(url.scheme, url.scheme or "http")
        return cls(host, port, scheme, _prefix(url.path), url.scheme in _DISCOVERY)

    @classmethod
    def _of_service(cls, scheme: str, text: str) -> Self:
        parts = _SERVICE.fullmatch(text)
        if not parts or not _PATH.fullmatch(text):
            raise ValueError("expected k8s://service:port or k8s://namespace/service:port, in lower case")
        namespace, service, port, path = parts.groups("")
        number, name = (int(port), "") if port.isdigit() else (0, port)
        if not name and not 0 < number < 2**16:
            raise ValueError("it needs a port's name, or a number from 1 to 65535")
        address = cls(service, number, scheme, _prefix(path), True, service=service, port_name=name)
        return address.within(namespace) if namespace else address

    def within(self, namespace: str) -> Self:
        """This Service, in that namespace."""
        return msgspec.structs.replace(self, host=f"{self.service}.{namespace}.svc", namespace=namespace)

    @property
    def authority(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def host_header(self) -> str:
        authority = f"{self.tls_name}:{self.port}" if self.tls_name else self.authority
        return authority.removesuffix(f":{_DEFAULT_PORTS[self.scheme]}")

    @property
    def url(self) -> str:
        if self.service:
            kind = "k8s+https" if self.scheme == "https" else "k8s"
            service = f"{self.namespace}/{self.service}" if self.namespace else self.service
            return f"{kind}://{service}:{self.port_name or self.port}{self.prefix}"
        return f"{self.scheme}://{self.authority}{self.prefix}"

    @property
    def is_loopback(self) -> bool:
        return ipaddress.ip_address(self.host).is_loopback if _is_ip(self.host) else self.host == "localhost"

    def at(self, ip: str, port: int | None = None) -> "Address":
        """One of those that a `dns://` or `k8s://` address stands for."""
        return Address(ip, port or self.port, self.scheme, self.prefix, tls_name=self.host)


def _prefix(path: str) -> str:
    return path.rstrip("/").removesuffix("/v1")


def _is_ip(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True
