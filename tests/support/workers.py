"""Routers of several workers. The workers are real processes, and each supervisor is in the test's loop."""

import json
import socket

import aiohttp
import psutil
from prometheus_client.parser import text_string_to_metric_families

from router.config.address import Address
from router.config.fleet import load_fleet, load_routable
from router.net.service import Options, Role
from router.net.workers.supervisor import Supervisor
from tests.support.rig import CHAT, chat
from tests.support.waiting import eventually


class Caller:
    """Keeps one connection, and so stays with one worker."""

    def __init__(self, url, tls):
        def new_socket(info):
            self.socket = socket.socket(*info[:3])
            return self.socket

        connector = aiohttp.TCPConnector(limit=1, ssl=tls, socket_factory=new_socket, keepalive_timeout=600)
        self.http = aiohttp.ClientSession(url, connector=connector)

    async def call(self, method, path, **options):
        async with self.http.request(method, path, **options) as reply:
            reply.data = await reply.read()
            return reply

    async def ask(self, body=None, path=CHAT, **options):
        return await self.call("POST", path, json=body or chat(), **options)

    async def json(self, path):
        return json.loads((await self.call("GET", path)).data)

    def is_with(self, pid):
        return any(each.raddr == self.socket.getsockname() for each in psutil.Process(pid).net_connections())


class Team:
    """One address."""

    def __init__(self, rig, role, cell, listen, trusting=None, **options):
        self._options = Options(role, cell, Address.parse(listen), rig.path, workers=2, **options)
        self._tls, self._callers = trusting or True, []
        self.url = f"{'https' if trusting else 'http'}://{listen}"

    async def start(self):
        options = self._options
        load = load_routable if options.role is Role.BOTH else load_fleet
        self.supervisor = Supervisor(options, load(options.config))
        await self.supervisor.start()
        return self

    async def close(self):
        await self.hang_up()
        await self.supervisor.close()

    async def hang_up(self):
        while self._callers:
            await self._callers.pop().http.close()

    def caller(self):
        self._callers.append(caller := Caller(self.url, self._tls))
        return caller

    async def callers(self):
        """One for each worker, in their order. Each has its worker's `pid`."""
        return [await self._caller_with(worker["pid"]) for worker in (await self.whole())["workers"]]

    async def get(self, path):
        """On a new connection."""
        async with (caller := Caller(self.url, self._tls)).http:
            return await caller.call("GET", path)

    async def status(self):
        return json.loads((await self.get("/dlb/status")).data)

    async def whole(self):
        """The status, once every worker is ready."""

        async def if_whole():
            status = await self.status()
            return {worker["state"] for worker in status["workers"]} == {"ready"} and status

        return await eventually(if_whole, "every worker to be ready", 120)

    async def samples(self):
        page = (await self.get("/metrics")).data.decode()
        return [sample for family in text_string_to_metric_families(page) for sample in family.samples]

    async def metric(self, name, **labels):
        """The sum of the samples with these labels."""
        samples = await self.samples()
        return sum(s.value for s in samples if s.name == name and labels.items() <= s.labels.items())

    async def _caller_with(self, pid):
        async def attempt():
            await (caller := self.caller()).call("GET", "/health")
            if caller.is_with(pid):
                caller.pid = pid
                return caller
            return await caller.http.close()

        return await eventually(attempt, "a connection to that worker")
