"""Where the live page is served. What it does in a browser is in tests/browser."""

from router.config.address import Address
from router.net.service import Role
from tests.support.rig import local_address


async def test_the_page_is_on_a_roots_admin_port_and_holds_no_data(rig):
    rig.environment["DLB_ADMIN_KEY"] = "sesame"
    await rig.add_cell("zanzibar")
    await rig.start()
    admin = local_address()
    root = await rig.launch(Role.ROOT, "zanzibar", local_address(), admin_listen=Address.parse(admin))

    async with rig.http.get(f"http://{admin}/dlb/live") as reply:
        assert (reply.status, reply.content_type) == (200, "text/html")
        assert "zanzibar" not in await reply.text()
    policy = reply.headers["content-security-policy"]
    assert policy.startswith("default-src 'none';")
    assert "unsafe" not in policy
    assert [(await rig.get("/dlb/live", via)).status for via in (root, rig.leaf)] == [404, 404]
