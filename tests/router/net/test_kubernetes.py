"""`k8s://` discovery, against a fake API server. tests/k8s runs it against a real one."""

import asyncio
import json
import ssl

import pytest
import trustme
from aiohttp import web

from router.config.address import Address
from router.net.control import kubernetes
from router.net.control.discovery import Discovery
from tests.support.waiting import eventually, free_port

READY = {"ready": True, "serving": True, "terminating": False}
STARTING = {"ready": False, "serving": False, "terminating": False}
STOPPING = {"ready": False, "serving": True, "terminating": True}
DRAINING = {"ready": False, "serving": False, "terminating": True}


def endpoint_slice(pods, name="one", family="IPv4", ports=(("http", 8000),)):
    return {
        "metadata": {"name": name},
        "addressType": family,
        "endpoints": [{"addresses": [ip], "conditions": state} for ip, state in pods.items()] or None,
        "ports": [{"name": name, "port": port} for name, port in ports] or None,
    }


class Api:
    """Serves the slices of the Service `vllm` in the namespace `models`."""

    def __init__(self):
        self.slices, self.token, self.refusal = [], "first", None
        self.lists = self.refused = 0
        self.watch = None

    async def handle(self, request):
        assert request.query["labelSelector"] == "kubernetes.io/service-name=vllm"
        if self.refusal or request.headers["authorization"] != f"Bearer {self.token}":
            self.refused += 1
            return web.json_response({"message": "cannot list endpointslices"}, status=self.refusal or 401)
        if "watch" not in request.query:
            self.lists += 1
            return web.json_response({"metadata": {"resourceVersion": str(self.lists)}, "items": self.slices})
        assert request.query["resourceVersion"] == str(self.lists)
        response = web.StreamResponse()
        await response.prepare(request)
        self.watch = queue = asyncio.Queue()
        while data := await queue.get():
            await response.write(data)
        if data is None:
            request.transport.abort()
        return response

    async def send(self, kind, content):
        (await eventually(lambda: self.watch)).put_nowait(
            json.dumps({"type": kind, "object": content}).encode() + b"\n"
        )

    async def hang_up(self, *, cleanly=False):
        (await eventually(lambda: self.watch)).put_nowait(b"" if cleanly else None)
        self.watch = None


@pytest.fixture
async def api(tmp_path, monkeypatch):
    api, authority, port = Api(), trustme.CA(), free_port()
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path(tmp_path / "ca.crt")
    (tmp_path / "token").write_text("first\n")
    monkeypatch.setattr(kubernetes, "ACCOUNT", tmp_path)
    monkeypatch.setattr(kubernetes, "_PAUSE_S", 0.01)
    monkeypatch.setenv("KUBERNETES_SERVICE_HOST", "127.0.0.1")
    monkeypatch.setenv("KUBERNETES_SERVICE_PORT", str(port))
    app = web.Application()
    app.router.add_get("/apis/discovery.k8s.io/v1/namespaces/models/endpointslices", api.handle)
    runner = web.AppRunner(app, handler_cancellation=True, shutdown_timeout=0.1)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", port, ssl_context=tls).start()
    yield api
    await runner.cleanup()


class Follower:
    def __init__(self):
        self.history = []
        self.discovery = Discovery(lambda: self.history.append(self.urls()))

    def follow(self, text="k8s://models/vllm:8000"):
        self.addresses = [Address.parse(text)]
        self.discovery.follow(self.addresses)

    def urls(self):
        return list(self.discovery.expand(self.addresses))

    async def sees(self, *ips):
        await eventually(lambda: self.urls() == [f"http://{ip}:8000" for ip in ips], f"exactly {ips}")


@pytest.fixture
async def router(api):
    follower = Follower()
    yield follower
    await follower.discovery.close()


def causes(caplog):
    return [record.fields["cause"] for record in caplog.records if "cause" in getattr(record, "fields", {})]


async def test_endpoints_follow_slices_as_they_are_added_changed_and_deleted(api, router):
    api.slices = [endpoint_slice({"10.0.0.1": READY, "10.0.0.2": STARTING, "10.0.0.3": {}})]
    router.follow()
    await router.sees("10.0.0.1", "10.0.0.3")
    await api.send("BOOKMARK", {"metadata": {"resourceVersion": "9"}})
    await api.send("ADDED", endpoint_slice({"10.0.0.1": READY, "10.0.0.4": READY}, "two"))
    await router.sees("10.0.0.1", "10.0.0.3", "10.0.0.4")
    await api.send("MODIFIED", endpoint_slice({}))
    await router.sees("10.0.0.1", "10.0.0.4")
    await api.send("DELETED", endpoint_slice({"10.0.0.1": READY, "10.0.0.4": READY}, "two"))
    await router.sees()
    assert api.lists == 1


async def test_a_terminating_endpoint_is_used_only_while_it_serves_and_none_is_ready(api, router):
    api.slices = [endpoint_slice({"10.0.0.1": READY, "10.0.0.2": STOPPING, "10.0.0.3": DRAINING})]
    router.follow()
    await router.sees("10.0.0.1")
    await api.send("MODIFIED", endpoint_slice({"10.0.0.2": STOPPING, "10.0.0.3": DRAINING}))
    await router.sees("10.0.0.2")


async def test_a_terminating_replica_stays_a_peer(api, router):
    api.slices = [endpoint_slice({"10.0.0.1": READY, "10.0.0.2": DRAINING, "10.0.0.3": STARTING})]
    router.follow()
    await router.sees("10.0.0.1")
    assert {peer.host for peer in router.discovery.peers(router.addresses)} == {"10.0.0.1", "10.0.0.2"}


async def test_a_dual_stack_pod_counts_once_and_ipv6_alone_works(api, router):
    api.slices = [endpoint_slice({"10.0.0.1": READY}), endpoint_slice({"fd00::1": READY}, "six", "IPv6")]
    router.follow()
    await router.sees("10.0.0.1")
    await api.send("DELETED", api.slices[0])
    await router.sees("[fd00::1]")


async def test_a_named_port_may_differ_between_pods_and_tls_checks_the_service_name(api, router):
    api.slices = [
        endpoint_slice({"10.0.0.1": READY}, ports=[("admin", 9000), ("http", 8000)]),
        endpoint_slice({"10.0.0.2": READY}, "two", ports=[("http", 8001)]),
    ]
    router.follow("k8s+https://models/vllm:http/base/v1")
    assert await eventually(router.urls) == ["https://10.0.0.1:8000/base", "https://10.0.0.2:8001/base"]
    assert {one.tls_name for one in router.discovery.peers(router.addresses)} == {"vllm.models.svc"}


async def test_an_event_may_be_longer_than_any_buffer(api, router):
    api.slices = [endpoint_slice({})]
    router.follow()
    await api.send("MODIFIED", endpoint_slice({"10.0.0.1": READY}) | {"padding": "x" * 2_000_000})
    await router.sees("10.0.0.1")


@pytest.mark.parametrize("ending", ["timeout", "expiry", "cut", "nonsense"])
async def test_however_a_watch_ends_the_slices_are_listed_again(api, router, ending):
    api.slices = [endpoint_slice({"10.0.0.1": READY})]
    router.follow()
    await router.sees("10.0.0.1")
    api.slices = [endpoint_slice({"10.0.0.2": READY}, "two")]
    if ending in ("timeout", "cut"):
        await api.hang_up(cleanly=ending == "timeout")
    else:
        await api.send(*(("ERROR", {"kind": "Status", "code": 410}) if ending == "expiry" else ("ADDED", 7)))
    await router.sees("10.0.0.2")
    assert [] not in router.history


async def test_a_watch_that_goes_silent_is_given_up(api, router, monkeypatch):
    monkeypatch.setattr(kubernetes, "_WATCH_S", (0, 0))
    monkeypatch.setattr(kubernetes, "_PATIENCE_S", 1.0)
    router.follow()
    await eventually(lambda: api.watch)
    api.slices = [endpoint_slice({"10.0.0.1": READY})]
    await router.sees("10.0.0.1")


async def test_the_last_endpoints_outlast_an_outage_which_is_logged_once(api, router, caplog):
    api.slices = [endpoint_slice({"10.0.0.1": READY})]
    router.follow()
    await eventually(lambda: api.watch)
    api.refusal, api.slices = 403, [endpoint_slice({"10.0.0.2": READY})]
    await api.hang_up(cleanly=True)
    await eventually(lambda: api.refused >= 3)
    assert router.history == [["http://10.0.0.1:8000"]]
    api.refusal = None
    await router.sees("10.0.0.2")
    assert causes(caplog) == ["the API server answered 403: cannot list endpointslices"]


async def test_a_rotated_token_is_read_again(api, router, tmp_path):
    router.follow()
    await eventually(lambda: api.watch)
    api.token, api.slices = "second", [endpoint_slice({"10.0.0.1": READY})]
    (tmp_path / "token").write_text("second")
    await api.hang_up()
    await router.sees("10.0.0.1")


async def test_an_api_server_from_another_authority_is_not_believed(api, router, tmp_path, caplog):
    trustme.CA().cert_pem.write_to_path(tmp_path / "ca.crt")
    router.follow()
    assert "CERTIFICATE_VERIFY_FAILED" in (await eventually(lambda: causes(caplog)))[0]
    assert api.lists == 0


@pytest.mark.parametrize(
    ("slices", "cause"),
    [
        ([], "there is no such Service"),
        ([endpoint_slice({"10.0.0.1": READY})], "or its number on the pods: 8000 (http)"),
    ],
)
async def test_the_log_names_a_wrong_service_or_port(api, router, caplog, slices, cause):
    api.slices = slices
    router.follow("k8s://models/vllm:80")
    assert cause in (await eventually(lambda: causes(caplog)))[0]
    assert router.urls() == []


async def test_a_service_with_no_namespace_is_in_the_routers_own(api, router, tmp_path):
    (tmp_path / "namespace").write_text("models")
    api.slices = [endpoint_slice({"10.0.0.1": READY})]
    router.follow("k8s+https://vllm:http")
    (found,) = (await eventually(lambda: router.discovery.expand(router.addresses))).values()
    assert (found.url, found.tls_name) == ("https://10.0.0.1:8000", "vllm.models.svc")
    assert router.addresses[0].url == "k8s+https://vllm:http"


@pytest.mark.parametrize("address", ["k8s://models/vllm:8000", "k8s://vllm:8000"])
async def test_outside_a_pod_the_log_says_so(router, caplog, monkeypatch, address):
    monkeypatch.delenv("KUBERNETES_SERVICE_HOST")
    router.follow(address)
    assert "works only in a pod" in (await eventually(lambda: causes(caplog)))[0]


@pytest.mark.parametrize(
    "rest", ["/vllm:80", "models/vllm", "models/vllm:0", "models/vllm:70000", "../vllm:80", "a/b:80?c=d", ""]
)
def test_a_malformed_service_address_is_refused(rest):
    with pytest.raises(ValueError, match=r"bad address 'k8s://.*(namespace/service:port|1 to 65535)"):
        Address.parse(f"k8s://{rest}")
