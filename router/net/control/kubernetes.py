"""`k8s://` addresses: a Service's endpoints, from its EndpointSlices.

The slices are listed, then watched for about a minute, then listed again. Starting afresh is also the answer
to every failure: an expired version, a dead connection, a rotated token, or the 403 that an API server gives
while it starts. Meanwhile nothing is reported, so the last endpoints stay, and routers' own probes weed out
those that die.
"""

import asyncio
import os
import random
import ssl
from collections.abc import AsyncGenerator, AsyncIterator, Collection
from contextlib import aclosing, suppress
from pathlib import Path
from typing import NamedTuple

import aiohttp
import msgspec
from msgspec import Raw, Struct

from router.config.address import Address
from router.net.admin.logs import log
from router.net.control.client import FAILURES

ACCOUNT = Path("/var/run/secrets/kubernetes.io/serviceaccount")

_WATCH_S = (40, 60)  # A range, so that routers which started together do not list together.
_PATIENCE_S = 10.0
_PAUSE_S = 0.25
_MAX_PAUSE_S = 4.0
_MAX_BYTES = 64 * 2**20  # Of a list, or of one watch. An endpoint takes about 300.


class Members(NamedTuple):
    """What an address that stands for many stands for just now."""

    usable: tuple[Address, ...] = ()
    leaving: tuple[Address, ...] = ()  # Told to stop, but not yet gone.


class _Metadata(Struct, rename="camel"):
    name: str = ""
    resource_version: str = ""


class _Conditions(Struct, frozen=True):
    """Kubernetes defines an absent `ready` or `serving` as true."""

    ready: bool | None = None
    serving: bool | None = None
    terminating: bool | None = None


class _Endpoint(Struct):
    addresses: list[str]
    conditions: _Conditions = _Conditions()


class _Port(Struct):
    name: str | None = None
    port: int | None = None


class _Slice(Struct, rename="camel"):
    metadata: _Metadata
    address_type: str
    endpoints: list[_Endpoint] | None = None
    ports: list[_Port] | None = None


class _Listing(Struct):
    metadata: _Metadata
    items: list[_Slice] | None = None


class _Event(Struct):
    type: str
    object: Raw


class _Status(Struct):
    message: str = ""


class _Unavailable(Exception):
    """Why the slices cannot be had, for the log."""


async def watch_service(address: Address) -> AsyncIterator[Members]:
    """The Service's endpoints, again after every change. It never ends."""
    logged, pause_s = None, _PAUSE_S
    while True:
        try:
            if not address.namespace:
                address = address.within(_account_file("namespace"))
            async with aclosing(_list_and_watch(address)) as changes:
                async for slices in changes:
                    problem = _wrong_name(address, slices)
                    if problem and problem != logged:
                        log.warning("service has no endpoints", address=address.url, cause=problem)
                    logged = problem
                    yield _members(address, slices)
            pause_s = _PAUSE_S
        except (_Unavailable, ValueError, *FAILURES) as error:
            problem = str(error) or type(error).__name__
            if problem != logged:
                log.warning("service not watched", address=address.url, cause=problem)
            logged, pause_s = problem, min(2 * pause_s, _MAX_PAUSE_S)
        await asyncio.sleep(pause_s * random.uniform(0.5, 1))


async def _list_and_watch(address: Address) -> AsyncGenerator[Collection[_Slice], None]:
    url = f"{_api_server()}/apis/discovery.k8s.io/v1/namespaces/{address.namespace}/endpointslices"
    query = {"labelSelector": f"kubernetes.io/service-name={address.service}"}
    async with _session() as session:
        async with aclosing(_lines(session, url, query, _PATIENCE_S)) as lines:
            listing = msgspec.json.decode(b"".join([line async for line in lines]), type=_Listing)
        slices = {one.metadata.name: one for one in listing.items or ()}
        yield slices.values()

        watch_s, version = random.randint(*_WATCH_S), listing.metadata.resource_version
        query |= {"watch": "1", "resourceVersion": version, "timeoutSeconds": str(watch_s)}
        async with aclosing(_lines(session, url, query, watch_s + _PATIENCE_S)) as lines:
            async for line in lines:
                event = msgspec.json.decode(line, type=_Event)
                if event.type == "ERROR":  # As when the version has expired.
                    return
                if event.type in ("ADDED", "MODIFIED", "DELETED"):
                    changed = msgspec.json.decode(event.object, type=_Slice)
                    slices[changed.metadata.name] = changed
                    if event.type == "DELETED":
                        del slices[changed.metadata.name]
                    yield slices.values()


def _api_server() -> str:
    host, port = os.environ.get("KUBERNETES_SERVICE_HOST"), os.environ.get("KUBERNETES_SERVICE_PORT", "443")
    if not host:
        raise _Unavailable("k8s:// works only in a pod, and KUBERNETES_SERVICE_HOST is not set")
    return Address(host, int(port), "https").url


def _account_file(name: str) -> str:
    try:
        return (ACCOUNT / name).read_text().strip()
    except OSError:
        raise _Unavailable(f"k8s:// works only in a pod with a ServiceAccount at {ACCOUNT}") from None


def _session() -> aiohttp.ClientSession:
    """With the token and the CA as they are now, since the kubelet rotates both."""
    token = _account_file("token")
    tls = ssl.create_default_context(cafile=ACCOUNT / "ca.crt")
    # Python 3.13 would refuse the CA of an older cluster, which Kubernetes' own clients accept.
    tls.verify_flags &= ~ssl.VERIFY_X509_STRICT
    headers = {"authorization": f"Bearer {token}"}
    return aiohttp.ClientSession(connector=aiohttp.TCPConnector(ssl=tls), headers=headers)


async def _lines(
    session: aiohttp.ClientSession, url: str, query: dict[str, str], within_s: float
) -> AsyncGenerator[bytes, None]:
    """A reply's lines, which can be longer than aiohttp's own reader allows."""
    timeout = aiohttp.ClientTimeout(total=within_s, connect=_PATIENCE_S)
    async with session.get(url, params=query, timeout=timeout, allow_redirects=False) as reply:
        if reply.status != 200:
            cause = f"the API server answered {reply.status}"
            with suppress(ValueError):
                cause += ": " + msgspec.json.decode(await reply.content.read(2**16), type=_Status).message
            raise _Unavailable(cause)
        rest = b""
        async for chunk in reply.content.iter_any():
            if reply.content.total_bytes > _MAX_BYTES:
                raise _Unavailable("the API server's reply is too long")
            *lines, rest = (rest + chunk).split(b"\n")
            for line in filter(None, lines):
                yield line
        if rest:
            yield rest


def _members(address: Address, slices: Collection[_Slice]) -> Members:
    """The ready endpoints or, as with kube-proxy when there is none, those that serve as they terminate."""
    # In a dual-stack Service each pod is in two slices, and must not be counted twice.
    family = "IPv4" if any(one.address_type == "IPv4" and one.endpoints for one in slices) else "IPv6"
    found = [
        (address.at(endpoint.addresses[0], port), endpoint.conditions)
        for one in slices
        if one.address_type == family and (port := _port(address, one))
        for endpoint in one.endpoints or ()
        if endpoint.addresses
    ]
    ready = {one for one, state in found if state.ready is not False and not state.terminating}
    leaving = {one for one, state in found if state.terminating}
    serving = {one for one, state in found if state.terminating and state.serving is not False}
    return Members(tuple(sorted(ready or serving)), tuple(sorted(leaving)))


def _port(address: Address, one: _Slice) -> int | None:
    if address.port_name:
        return next((port.port for port in one.ports or () if port.name == address.port_name), None)
    return address.port if not one.ports or any(port.port == address.port for port in one.ports) else None


def _wrong_name(address: Address, slices: Collection[_Slice]) -> str | None:
    """The two slips that would otherwise look like a Service whose pods have yet to start."""
    if not slices:
        return "there is no such Service, or it has no selector"
    filled = [one for one in slices if one.endpoints]
    if not filled or any(_port(address, one) for one in filled):
        return None
    ports = {f"{p.port} ({p.name})" if p.name else str(p.port) for one in filled for p in one.ports or ()}
    return f"give the port's name, or its number on the pods: {', '.join(sorted(ports)) or 'it lists none'}"
