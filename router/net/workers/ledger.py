"""What each tenant has spent at each worker, in memory that the workers share.

Gossip is some 20 ms old, and in that time a burst could spend a whole quota at every worker.
"""

import mmap

from xxhash import xxh3_64_intdigest

_SLOTS = 2**17
LEDGER_BYTES = 8 * _SLOTS
_TOKEN_BITS = 44
_MOST_TOKENS = 2**_TOKEN_BITS - 1


class SharedLedger:
    """A hash table with no lock: an entry is one word, which has the end of its key above its count.

    One entry may push another out. That figure is then not known here, and the one from gossip stands.
    """

    def __init__(self, descriptor: int, own_id: str) -> None:
        self.siblings: set[str] = set()  # Their ids as replicas.
        self._own_id = own_id
        self._words = memoryview(mmap.mmap(descriptor, 0)).cast("Q")

    def write(self, tenant: str, tokens: int) -> None:
        slot, mark = _place(self._own_id, tenant)
        self._words[slot] = mark << _TOKEN_BITS | min(tokens, _MOST_TOKENS)

    def read(self, tenant: str) -> dict[str, int]:
        found = {}
        for sibling in self.siblings:
            slot, mark = _place(sibling, tenant)
            if (word := self._words[slot]) >> _TOKEN_BITS == mark:
                found[sibling] = word & _MOST_TOKENS
        return found


def _place(replica: str, tenant: str) -> tuple[int, int]:
    key = xxh3_64_intdigest(f"{replica}{tenant}".encode())
    return key % _SLOTS, key >> _TOKEN_BITS | 1
