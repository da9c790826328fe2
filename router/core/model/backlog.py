"""Learns how long a server's backlog of prompts keeps a new one waiting.

That depends on what stands behind the URL. One engine prefills prompts in turn, four data-parallel engines
take four at a time, and some servers have no queue at all. So the time to each first token is regressed on
the backlog that it found, with an intercept and its own prompt to take up the rest.

A server that slows for any other reason gathers a backlog too, which is then the effect and not the cause.
So when the time jumps and the backlog cannot explain it, the intercept starts afresh.

The slope is believed only as far as it is beyond doubt. While a leaf keeps the backlog short it gets no
evidence, so the doubt grows, more is let through, and the slope is measured again.
"""

from router.core.model.step_fit import Observation
from router.core.model.steps import StepCosts

_MEMORY = 0.97  # For each sample.
_LEAST_NOISE_S = 0.03
_DECODE_ERROR = 0.3
_LEAST_SAMPLES = 4
_JUMP = 5  # In standard errors.
_LEAST_TRIED = 512
_GROWTH = 2.2  # A backlog may be this many times the longest that has lately been tried.


class BacklogDelay:
    def __init__(self) -> None:
        self.token_s = 0.0  # The wait for each token of backlog.
        self._tried = 0.0
        self._samples = self._weight = 0.0
        self._since_jump = 0
        self._ahead = self._own = self._time = 0.0  # Their means,
        self._aa = self._ao = self._oo = self._at = self._ot = self._tt = 0.0  # and products about those.

    @property
    def most_tokens(self) -> float:
        """The longest backlog of which anything can be said."""
        return _GROWTH * max(self._tried, _LEAST_TRIED)

    def on_tried(self, backlog: float) -> None:
        self._tried = max(_MEMORY * self._tried, backlog)

    def add(self, ahead: float, own: float, time_s: float, noise_s: float = 0.0) -> None:
        """A prompt of `own` tokens came behind `ahead`, and took so long to its first token."""
        weight = (_LEAST_NOISE_S + noise_s) ** -2
        a, o, t = ahead - self._ahead, own - self._own, time_s - self._time
        self._since_jump = 0 if self._is_jump(a, o, t, weight) else self._since_jump + 1
        kept = _MEMORY * self._weight if self._since_jump else 0.0
        self._weight, self._samples = kept + weight, _MEMORY * self._samples + 1
        self.on_tried(ahead + own)
        gain = weight / self._weight
        self._ahead += gain * a
        self._own += gain * o
        self._time += gain * t
        pull = gain * kept
        self._aa, self._ao = _MEMORY * self._aa + pull * a * a, _MEMORY * self._ao + pull * a * o
        self._oo, self._at = _MEMORY * self._oo + pull * o * o, _MEMORY * self._at + pull * a * t
        self._ot, self._tt = _MEMORY * self._ot + pull * o * t, _MEMORY * self._tt + pull * t * t
        if self._samples >= _LEAST_SAMPLES:
            # It falls slowly, since too low a slope lets through a burst, which cannot be taken back.
            self.token_s = max(self._slope(), _MEMORY * self.token_s)

    def infer(self, costs: StepCosts, whole: Observation) -> None:
        """An unstreamed reply's first token must have come about as long before its end as decoding takes."""
        decode_s = (whole.steps - 1) * costs.step_s(whole.rif, whole.held) + costs.stall_s * whole.stalled
        own = costs.work(whole.prompt, whole.hit)
        self.add(whole.ahead, own, whole.latency_s - decode_s, _DECODE_ERROR * max(decode_s, 0))

    def _is_jump(self, a: float, o: float, t: float, weight: float) -> bool:
        """Of a sample that is so far from the means. A run of them is a slope, and must be learned as one."""
        if self._since_jump <= _LEAST_SAMPLES:
            return False
        oo, aa, slope, noise = self._regress()
        a, t = a - o * self._ao / oo, t - o * self._ot / oo
        return (t - slope * a) ** 2 > _JUMP**2 * noise * (1 / weight + o * o / oo + a * a / aa)

    def _slope(self) -> float:
        """Shrunk so that it is 0 once it is within one standard error of that."""
        _, aa, slope, noise = self._regress()
        return max(slope - noise / aa / slope, 0) if slope > 0 else 0.0

    def _regress(self) -> tuple[float, float, float, float]:
        """By least squares: how much own and ahead have varied, the slope, and the variance that is left."""
        oo = self._oo + 1  # Prompts may all be of one length.
        aa, at = self._aa - self._ao**2 / oo, self._at - self._ao * self._ot / oo
        slope = at / aa if aa > 1 else 0.0
        unexplained = (self._tt - self._ot**2 / oo - slope * at) / (self._samples - 3)
        return oo, max(aa, 1), slope, max(unexplained, 1)
