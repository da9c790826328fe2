"""Each connection takes a file descriptor, and the usual limit is 1,024."""

import resource
from contextlib import suppress


def raise_descriptor_limit() -> None:
    """As far as the system lets this process."""
    with suppress(ValueError, OSError):
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 2**20), most))
