"""What is compared: a policy, and perhaps a setting of affinity."""

from dataclasses import dataclass

from router.config.document import unknown
from router.core.policy import Policy
from testbed.errors import UserError

_AFFINITIES = {"affinity": True, "no-affinity": False}


@dataclass(frozen=True)
class Contender:
    name: str
    policy: Policy
    affinity: bool | None  # None: as the fleet has it.


def parse_contenders(text: str) -> list[Contender]:
    """From a list like `auto,random,auto:no-affinity`."""
    names = text.lower().replace("_", "-").replace(",", " ").split()
    if not names:
        raise UserError("--policies names no policy: give some, as in auto,random")
    for name in names:
        if names.count(name) > 1:
            raise UserError(f"--policies names {name} twice")
    return [_contender(name) for name in names]


def _contender(name: str) -> Contender:
    policy, colon, affinity = name.partition(":")
    if policy not in list(Policy):
        raise UserError(f"--policies: {unknown('policy', policy, map(str, Policy))}")
    if colon and affinity not in _AFFINITIES:
        raise UserError(f"--policies: {unknown('variant', affinity, _AFFINITIES)}")
    return Contender(name, Policy(policy), _AFFINITIES.get(affinity))
