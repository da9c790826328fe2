"""A router's copy of one prefix cache: a server's at a leaf, and a whole cell's at a root.

It evicts as engines do. What running requests hold stays, and of the rest the least recently used goes first,
from the end of a prompt toward its start. Each key stands for the stretch of prompt since the key before it.
Lengths are in estimated tokens, as keys have them.

The router also learns how much of a match turns out to be cached, so a server with caching off soon
attracts nothing by it.
"""

import math
from bisect import bisect_left
from collections import OrderedDict
from typing import NamedTuple

from router.protocol.keys import Keys

# Too large a guess costs little: a prompt that is cached nowhere may as well go where it last was.
UNKNOWN_TOKENS = 4_000_000
_LEAST_TOKENS, _MOST_TOKENS = 1_000, 1e12
_SHRINK, _GROW, _CREEP = 0.85, 1.25, 1.002
_SURPRISE_SHARE, _SURPRISE_TOKENS = 0.3, 128  # Keys and blocks are coarse, so less than this means nothing.
_HIT_MEMORY = 0.98
_PRIOR_HIT_TOKENS = 2_000
_MOST_YIELD = 1.25
_MOST_SPARED = 512  # In one write. Where a burst holds more than fits, each would else go through all of it.


class Place(NamedTuple):
    name: str  # A server's, or a cell's.
    model: str = ""  # A cell has other servers, and so another cache, for each.


class Mirror:
    def __init__(self, place: Place, homes: dict[int, "Mirror"]) -> None:
        """`homes` is shared by a router's mirrors, and has the one that was last given each key."""
        self.place = place
        self.size = float(UNKNOWN_TOKENS)  # In true tokens.
        self.published = 0.0
        self.rate = 1.0  # True tokens for each estimated one.
        self.hit_yield = 1.0  # The tokens that turn out to be cached, for each one that it has.
        self.first_written_at = math.inf
        self.tokens = 0
        self._homes = homes
        self._stretches: OrderedDict[int, int] = OrderedDict()  # Their lengths, the next to go first.
        self._users: dict[int, int] = {}  # How many of this router's running requests hold each.
        self._matched = self._found = 0.0

    def __len__(self) -> int:
        return len(self._stretches)

    def has_all(self, keys: Keys) -> bool:
        return not keys.chain or keys.chain[-1][0] in self._stretches

    def match(self, keys: Keys) -> int:
        """How much of a prompt it has. The stretch that ended an earlier prompt has that one's reply too."""
        chain, stretches = keys.chain, self._stretches
        if not chain or chain[0][0] not in stretches:
            return 0
        depth = bisect_left(chain, True, 1, key=lambda link: link[0] not in stretches)
        start = chain[depth - 2][1] if depth > 1 else 0
        return min(start + stretches[chain[depth - 1][0]], chain[-1][1])

    def predict(self, keys: Keys, prompt: float) -> float:
        """How many of a prompt's true tokens will turn out to be cached."""
        return prompt * min(self.match(keys) * self.hit_yield / (keys.tokens or 1), 1)

    def write(self, now: float, keys: Keys, reply: int = 0) -> None:
        """A prompt has been used here, and `reply` tokens have been written after it."""
        stretches, homes, chain = self._stretches, self._homes, keys.chain
        if now < self.first_written_at:
            self.first_written_at = now
        if keys.session:
            stretches[keys.session], homes[keys.session] = stretches.pop(keys.session, 0), self
        if chain:
            links, pop = reversed(chain), stretches.pop
            key, end = next(links)
            end += reply
            tokens = self.tokens + end
            for earlier, start in links:
                if start > end:  # Only a faulty peer's chain runs backwards.
                    start = end
                tokens -= pop(key, 0)
                stretches[key], homes[key] = end - start, self
                key, end = earlier, start
            self.tokens = tokens - pop(key, 0)
            stretches[key], homes[key] = end, self
        if self.tokens > (room := self.size / self.rate):
            self.evict(room, most_spared=_MOST_SPARED)

    def hold(self, keys: Keys) -> int:
        """Keeps a prompt until `release`. Returns how much of it running requests held already."""
        users, shared = self._users, 0
        for key, tokens in keys.chain:
            count = users[key] = users.get(key, 0) + 1
            if count > 1:
                shared = tokens
        return shared

    def held(self, keys: Keys) -> int:
        """What `hold` would return."""
        return next((tokens for key, tokens in reversed(keys.chain) if key in self._users), 0)

    def release(self, keys: Keys) -> None:
        users = self._users
        for key, _ in keys.chain:
            if (count := users.pop(key)) > 1:
                users[key] = count - 1

    def retract(self, keys: Keys, beyond: int) -> None:
        """A prompt was not prefilled after all, past so many tokens."""
        for key, tokens in keys.chain:
            if tokens > beyond and key in self._stretches and key not in self._users:
                self._drop(key)

    def evict(self, tokens: float, keys: float = math.inf, most_spared: float = math.inf) -> None:
        """Until it has no more than so many of either, or only what is held, or has passed over so many."""
        stretches, spared = self._stretches, 0
        while self.tokens > tokens or len(stretches) > keys:
            if len(stretches) <= max(len(self._users), spared) or spared >= most_spared:
                return
            key = next(iter(stretches))
            if key in self._users:
                stretches.move_to_end(key)
                spared += 1
            else:
                self._drop(key)

    def clear(self) -> None:
        for key in [*self._stretches]:
            self._drop(key)
        self.first_written_at = math.inf

    def publish(self, tokens: float) -> None:
        """The size that the place itself gives, or 0."""
        if tokens != self.published:
            self.published, self.size = tokens, tokens or UNKNOWN_TOKENS

    def resize(self, matched: float, found: float) -> None:
        """One prompt had `found` tokens cached where `matched` were expected.

        A hit that was not there means that the cache is smaller than this copy, and one that came unforeseen
        that it is larger. It may be larger than is published, as with a tier on the CPU, but never smaller.
        """
        used, surprise = self.tokens * self.rate, max(_SURPRISE_SHARE * matched, _SURPRISE_TOKENS)
        if found < matched - surprise:
            self.size = max(_SHRINK * min(self.size, used), self.published, _LEAST_TOKENS)
        elif found > surprise and _GROW * used > self.size:
            growth = _GROW if found > matched + surprise else 1 if self.published else _CREEP
            self.size = min(growth * self.size, _MOST_TOKENS)

    def tally(self, matched: float, found: float, times: int = 1) -> None:
        """Hits fall short at any size where caching is off, or where several engines stand behind one URL."""
        if matched:
            self._matched = _HIT_MEMORY**times * self._matched + times * matched
            self._found = _HIT_MEMORY**times * self._found + times * min(found, 2 * matched)
            share = (self._found + _PRIOR_HIT_TOKENS) / (self._matched + _PRIOR_HIT_TOKENS)
            self.hit_yield = min(share, _MOST_YIELD)

    def _drop(self, key: int) -> None:
        self.tokens -= self._stretches.pop(key)
        if self._homes.get(key) is self:
            del self._homes[key]
