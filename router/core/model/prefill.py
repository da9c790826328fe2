"""What a prompt costs in this cell: its true length in tokens, and the time that each one takes."""

_KEEP = 0.98  # Each sample counts for a fiftieth.
_PRIOR_TOKEN_S = 1e-4
_PRIOR_TOKENS = 100.0  # The priors weigh as much as one prompt of this length.


class Prefill:
    def __init__(self) -> None:
        self._estimated = self._counted = _PRIOR_TOKENS
        self._squares = _PRIOR_TOKENS**2
        self._products = _PRIOR_TOKEN_S * self._squares
        self.scale = 1.0  # True tokens for each one estimated from a text's length.
        self.token_s = _PRIOR_TOKEN_S

    def counted(self, estimated: int, tokens: int) -> None:
        """A reply's `usage` said that a prompt estimated at one length had another."""
        self._estimated = _KEEP * self._estimated + estimated
        self._counted = _KEEP * self._counted + tokens
        self.scale = min(max(self._counted / self._estimated, 0.1), 10)

    def timed(self, tokens: float, first_token_s: float) -> None:
        """Least squares through the origin, so that long prompts decide, in which overheads vanish."""
        self._squares = _KEEP * self._squares + tokens * tokens
        self._products = _KEEP * self._products + tokens * first_token_s
        self.token_s = self._products / self._squares
