"""Numbers that cross the network. The decoder refuses any outside these bounds, and NaN is outside all."""

from typing import Annotated

from msgspec import Meta

Count = Annotated[int, Meta(ge=0, le=2**53)]
Amount = Annotated[float, Meta(ge=0, le=1e18)]
Positive = Annotated[float, Meta(ge=1e-9, le=1e9)]
Fraction = Annotated[float, Meta(ge=0, le=1)]
Instant = Annotated[float, Meta(ge=-1e12, le=1e12)]
