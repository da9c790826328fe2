"""Turns the addresses that stand for many, `dns://` and `k8s://`, into those that they stand for now."""

import asyncio
import socket
from collections.abc import AsyncIterator, Callable, Iterable

from router.config.address import Address
from router.net.admin.logs import log
from router.net.control.kubernetes import Members, watch_service
from router.net.control.tasks import Tasks

_DNS_INTERVAL_S = 1.0
_NO_RECORDS = (socket.EAI_NONAME, socket.EAI_NODATA)


class Discovery:
    def __init__(self, changed: Callable[[], None]) -> None:
        self._changed = changed
        self._found: dict[Address, Members] = {}
        self._watches = Tasks(self._watch)

    def follow(self, addresses: Iterable[Address]) -> None:
        self._found = {one: self._found.get(one, Members()) for one in addresses if one.every_record}
        self._watches.follow(self._found)

    async def close(self) -> None:
        await self._watches.close()

    def expand(self, addresses: Iterable[Address]) -> dict[str, Address]:
        """By URL, which is how the core knows them."""
        return {one.url: one for address in addresses for one in self._members(address).usable}

    def peers(self, addresses: Iterable[Address]) -> set[Address]:
        """Also those that are leaving. Until it exits, a replica holds requests and takes its turns."""
        found = map(self._members, addresses)
        return {one for members in found for one in (*members.usable, *members.leaving)}

    def _members(self, address: Address) -> Members:
        return self._found.get(address, Members((address,)))

    async def _watch(self, address: Address) -> None:
        async for found in watch_service(address) if address.service else _dns_records(address):
            if found != self._found[address]:
                log.info("addresses changed", name=address.host, count=len(found.usable))
                self._found[address] = found
                self._changed()


async def _dns_records(address: Address) -> AsyncIterator[Members]:
    """A name with no records has no addresses. A resolver's failure changes nothing."""
    logged = None
    while True:
        try:
            records = await asyncio.to_thread(socket.getaddrinfo, address.host, None, type=socket.SOCK_STREAM)
        except OSError as error:
            if error.errno != logged:
                log.warning("name not resolved", name=address.host, cause=error.strerror)
            logged = error.errno
            if error.errno in _NO_RECORDS:
                yield Members()
        else:
            # A host with both kinds of address would otherwise be counted twice.
            ipv4 = [record for record in records if record[0] == socket.AF_INET]
            yield Members(tuple(sorted({address.at(str(record[4][0])) for record in ipv4 or records})))
            logged = None
        await asyncio.sleep(_DNS_INTERVAL_S)
