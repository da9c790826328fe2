"""What an emulated server's flags make of its timing, for `dlb server` and for those who foresee it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from router.config.document import ConfigError
from servers.timing import Timing
from testbed.errors import UserError, user_errors
from testbed.hardware.profile import load_profile


def timing_from_flags(
    hardware: str | None, speed: float | None, rates: Mapping[str, float], sizes: Mapping[str, Any]
) -> Timing:
    """`rates` and `sizes` hold only the flags that were given. Raises UserError."""
    if hardware is None:
        return replace(Timing().with_rates(**rates), **sizes).faster(speed or 1)
    if rates:
        flag = next(iter(rates)).replace("_", "-")
        raise UserError(f"--hardware sets the timing, so it cannot go with --{flag}: --speed scales it")
    with user_errors(ConfigError, ValueError):
        timing = load_profile(hardware).timing()
        if timing.paged and "cache_tokens" in sizes:
            timing = timing.with_memory(sizes["cache_tokens"])
            if timing.max_model_len < 2:
                raise UserError(
                    "with --hardware, --cache-tokens is all of KV memory: give it a block or more"
                )
        return replace(timing, **sizes).faster(speed or 1)
