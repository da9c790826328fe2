"""Times and shares as people read them, the same in a router's messages and in the testbed's reports."""


def duration(seconds: float) -> str:
    if seconds >= 0.9995:
        return f"{seconds:.2f} s" if seconds < 10 else f"{seconds:,.1f} s"
    return f"{1000 * seconds:.0f} ms" if seconds >= 0.01 else f"{1000 * seconds:.1f} ms"


def percent(share: float, decimals: int = 0) -> str:
    """One failure in a million must not read as none, nor the rest as all."""
    least = 10 ** -(2 + decimals)
    if 0 < share < least:
        return f"<{least:.{decimals}%}"
    if 1 - least < share < 1 - 1e-9:
        return f">{1 - least:.{decimals}%}"
    return f"{share:.{decimals}%}"
