from router.net.service import Role
from testbed.commands._router import tier_command

command = tier_command(Role.ROOT, "127.0.0.1:8000")
command.__doc__ = """Run a root router, which takes clients' requests and picks a cell for each.

Secrets come from DLB_API_KEYS, DLB_FLEET_SECRET and DLB_ADMIN_KEY. On loopback none is needed.
"""
