"""How many requests a server can run at once, for one that has shown a limit.

It shows one in two ways. Its latency bends, which `step_fit` finds, or it refuses a request while it is
working on others. A leaf that keeps to the limit sees neither again. So while requests wait on a limit, the
leaf now and then goes past it, and raises it unless the server shows it afresh.

Time is counted in rounds, in each of which every slot is filled once. Behind very long replies no round
ends, but their first tokens can still prove a limit too low, and so can a reply that overtakes them.

If most replies are unstreamed and have no `usage`, only a refusal can show the limit.
"""

import math

_FIRST_PAUSE, _LONGEST_PAUSE, _TRIAL = 4.0, 64.0, 3.0  # In rounds.
_STRETCH = 1.5
_MOST_SLOTS = 2**20
_NEAR_THE_TOP = 0.75  # Other leaves' newest requests are not counted yet.
_FORGETTING = 0.9


class _Limit:
    def __init__(self) -> None:
        self.size = math.inf
        self.is_settled = False
        self.rounds = 0.0
        self._pause = self._until_trial = _FIRST_PAUSE

    @property
    def in_force(self) -> float:
        return self.size if self._until_trial > 0 else _STRETCH * self.size + 1

    @property
    def has_been_tried(self) -> bool:
        return self._until_trial <= -_TRIAL

    def on_filled(self, times: int) -> None:
        self.rounds += times / self.size
        self._until_trial -= times / self.size

    def confirm(self, size: float, delay: float = 0, *, is_sure: bool = False) -> None:
        """Each time that a limit comes out the same, it is left longer."""
        is_same = 1 / _STRETCH < size / self.size < _STRETCH
        self._pause = min(2 * self._pause, _LONGEST_PAUSE) if is_same else _FIRST_PAUSE
        self._pause = max(self._pause, is_sure * _LONGEST_PAUSE / 2)
        self.size, self._until_trial, self.is_settled = size, self._pause + 2 * delay, True

    def grow(self, size: float) -> None:
        self.size, self._pause, self._until_trial = math.floor(size), _FIRST_PAUSE, 0
        self.is_settled = False


class Slots:
    def __init__(self) -> None:
        self._bend, self._refusal = _Limit(), _Limit()
        self.published: int | None = None  # By its agent. Only `saturation` goes by that.
        self.has_news = self._is_exact = False
        self._accepted = 0.0  # The most that it has lately taken at once.
        self._refused_at = -math.inf
        self._is_failing = False  # It has refused while idle, and has taken nothing since.
        self._most_sent = self._most_started = 0.0  # At once, since the bend was last confirmed.
        self._running = 0.0  # The most that have lately been seen to run at once.
        self._last_started = 0.0  # The same at the latest first token, unless a slot has since been refilled.

    @property
    def count(self) -> int | None:
        size = min(self._bend.size, self._refusal.size)
        return None if size == math.inf else round(size)

    @property
    def proven(self) -> float:
        """It has at least about so many."""
        return min(self._running, self._bend.size, self._refusal.size)

    def has_one(self, rif: float, spared: int) -> bool:
        """With so many more left free. At -1, a request may wait inside, to take the next that falls free."""
        return rif + 1 + spared <= self._bend.in_force and rif + 1 + max(spared, 0) <= self._refusal.in_force

    def wait(self, rif: float) -> float:
        """For a slot, behind so many requests, in rounds."""
        return max((rif + 1) / min(self._bend.size, self._refusal.size) - 1, 0)

    def on_granted(self, rif: float, leaves: int) -> None:
        """A request that had waited has been sent behind so many. It stands for one from each leaf."""
        self._last_started = 0
        for limit in self._bend, self._refusal:
            if rif + 1 >= _NEAR_THE_TOP * limit.size - 1:
                limit.on_filled(leaves)
        if self._refusal.has_been_tried:
            self._refusal.grow(self._refusal.in_force)

    def on_accepted(self, found: float, sent_at: float) -> None:
        """If the server has refused any since, some of those that this one found were never taken."""
        self._is_failing = False
        if found >= self._accepted and sent_at > self._refused_at:
            self._accepted = found + 1

    def on_started(self, rif: float, started: float) -> None:
        """A stream has had its first token, so that `started` of the server's requests have."""
        self._most_sent, self._most_started = max(self._most_sent, rif), max(self._most_started, started)
        self._running, self._last_started = max(_FORGETTING * self._running, started), started

    def on_running(self, started: float) -> None:
        """So many are past their first tokens. A first token alone may outrun the end that freed its slot."""
        if (running := min(started, self._last_started)) >= self._bend.size + 1:
            self._grow_bend(running)

    def on_ended_first(self, overtaken: float) -> None:
        """Slots are given in turn, so a reply that ends before earlier ones shows that they all had one."""
        self._running = max(_FORGETTING * self._running, overtaken + 1)
        if overtaken >= self._bend.size:
            self._grow_bend(overtaken + 1)

    def on_fit(self, slots: int, rif: float) -> None:
        """Where its latency bends, or 0 if it does not. That is rough, and first tokens may be exact."""
        bend, is_slack = self._bend, 2 * rif < self._bend.size
        is_new = bend.rounds < 1 and not self._is_exact
        if self._running > 2 * slots:  # Under an even load, a fit can take a slow step for a wait.
            slots = 0
        if slots and (is_slack or bend.has_been_tried):
            # Held at a limit, a server shows ever less of the load below it, and the fit's bend drifts down.
            rough = slots if is_slack or not bend.is_settled else max(slots, round(_FORGETTING * bend.size))
            self._is_exact = rough / 2 <= self._most_started <= min(2 * rough, self._most_sent - 2)
            bend.confirm(self._most_started if self._is_exact else rough, is_sure=self._is_exact)
            self._most_sent = self._most_started = 0
            self.has_news |= 2 * rif >= bend.size
        elif bend.has_been_tried:
            self._grow_bend(bend.in_force)
        elif is_slack or (is_new and not slots):  # The limit cannot have hidden the bend.
            self._bend = _Limit()
        elif not self._is_exact:  # Too low a limit wastes the server, so that is put right at once.
            bend.size = max(bend.size, slots)

    def news(self) -> tuple[int, bool]:
        """The result of a trial, for the other leaves' `hear`. It spares them one of their own."""
        self.has_news = False
        return round(min(self._bend.size, _MOST_SLOTS)), self._is_exact

    def hear(self, slots: int, is_exact: bool) -> None:
        self._bend.confirm(slots, delay=_TRIAL, is_sure=is_exact)
        self._is_exact = is_exact

    def on_refused(self, now: float, found: float) -> bool:
        """Returns whether it was full. One that refuses well below what it has taken is only failing."""
        self._is_failing |= found < 1
        is_full = not self._is_failing and found >= _NEAR_THE_TOP * self._accepted
        self._refused_at = now
        if is_full:
            self._refusal.confirm(found)
        else:
            self._refusal, self._accepted = _Limit(), _FORGETTING * self._accepted
        return is_full

    def _grow_bend(self, size: float) -> None:
        self._bend.grow(size)
        self._is_exact, self.has_news = False, True
