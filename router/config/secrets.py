"""The four secrets, and TLS. All come from the environment, so that none is ever in a file of ours."""

import hmac
import os
import ssl
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, Self

from router.config.document import ConfigError


class Secret:
    """A list of keys, so that it can rotate: the first is sent, and any is accepted."""

    def __init__(self, variable: str, environment: Mapping[str, str]) -> None:
        self.variable = variable
        keys = environment.get(variable, "").replace(",", " ").split()
        if not all(key.isascii() and key.isprintable() for key in keys):
            raise ConfigError(f"{variable} may hold only printable ASCII, with commas between keys")
        self._keys = [key.encode() for key in keys]
        self.first = keys[0] if keys else ""

    def __bool__(self) -> bool:
        return bool(self._keys)

    def accepts(self, offered: str) -> bool:
        """True if no key is set. Every key is compared, in constant time."""
        data = offered.encode(errors="replace")
        return not self._keys or sum(hmac.compare_digest(key, data) for key in self._keys) > 0


class Secrets(NamedTuple):
    api: Secret
    fleet: Secret
    server: Secret
    admin: Secret

    @classmethod
    def read(cls, environment: Mapping[str, str] = os.environ) -> Self:
        variables = ("DLB_API_KEYS", "DLB_FLEET_SECRET", "DLB_SERVER_API_KEY", "DLB_ADMIN_KEY")
        return cls(*(Secret(variable, environment) for variable in variables))


class Tls(NamedTuple):
    """A router has one certificate. It serves with it, and shows it to an upstream that asks."""

    cert: Path | None = None
    key: Path | None = None
    ca: Path | None = None  # Trusted for upstreams, beside the system's.
    client_ca: Path | None = None  # Callers must show a certificate from it.

    def for_listener(self) -> ssl.SSLContext | None:
        if not self.cert:
            if self.key or self.client_ca:
                raise ConfigError("--tls-key and --tls-client-ca need --tls-cert")
            return None
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        if self.client_ca:
            context.verify_mode = ssl.CERT_REQUIRED
        return self._load(context, self.client_ca)

    def for_upstreams(self) -> ssl.SSLContext:
        return self._load(ssl.create_default_context(), self.ca)

    def reload(self, listener: ssl.SSLContext | None, upstreams: ssl.SSLContext) -> None:
        """New connections use the files as they are now."""
        self.for_listener()  # A trial, since a failure part of the way through would spoil a live context.
        self._load(upstreams, self.ca)
        if listener:
            self._load(listener, self.client_ca)

    def _load(self, context: ssl.SSLContext, ca: Path | None) -> ssl.SSLContext:
        for path in (ca, self.cert, self.key):
            if path and not os.access(path, os.R_OK):
                raise ConfigError(f"{path}: no such file, or it cannot be read")
        try:
            if ca:
                context.load_verify_locations(ca)
        except OSError:
            raise ConfigError(f"{ca}: not a PEM file of certificates") from None
        try:
            if self.cert:
                context.load_cert_chain(self.cert, self.key, password="")
        except OSError:
            raise ConfigError(f"{self.cert}: not a PEM certificate with its unencrypted key") from None
        return context
