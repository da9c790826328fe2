from router.net.service import Role
from testbed.commands._router import tier_command

command = tier_command(Role.LEAF, "127.0.0.1:8100")
command.__doc__ = """Run a leaf router, which takes roots' requests and picks a server in its cell for each.

Secrets come from DLB_FLEET_SECRET, DLB_SERVER_API_KEY and DLB_ADMIN_KEY. On loopback none is needed.
"""
