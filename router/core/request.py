"""One request's facts. They are read from its body once, and a root sends them on in a header."""

from typing import Annotated

from msgspec import Meta, Struct

from router.core.priority import Priority
from router.protocol.bounds import Count
from router.protocol.keys import Keys

MAX_ATTEMPTS = 4  # On servers, across both tiers.
MAX_CHOICES = 2**16


class Request(Struct, frozen=True, omit_defaults=True):
    model: str
    tokens: Count = 0  # In the prompt, estimated.
    keys: Keys | None = None
    follows: int = 0  # The key of a stored response that it needs.
    timed: bool = True  # Whether its latency says anything about load. That of tokenizing does not.
    max_tokens: Count = 0  # The client's limit on the reply, if it gave one.
    whole: bool = False  # Its reply is not streamed.
    mix: Annotated[tuple[Count, ...], Meta(max_length=8)] = ()  # See `protocol.script`.
    choices: Annotated[int, Meta(ge=1, le=MAX_CHOICES)] = 1  # Replies that are written side by side.
    priority: Priority = Priority.NORMAL
    tenant: str = ""  # None, in a fleet with no tenants.
    pooling: bool = False  # It writes no text, as with embeddings.

    # These are set if the client named an alias. See `steering`.
    alias: str = ""
    side: str = ""  # The model that its conversation belongs to. None, if it follows a stored response.
    next_models: tuple[str, ...] = ()  # Where it goes if `model` turns out to have no server.

    # A root sets the rest for each leaf that it tries.
    priced: bool | None = None  # Whether `auto` is in force there, which an override may have changed.
    hold: bool | None = None  # What an override there says of `queue.hold`.
    origin: str = ""  # The root's cell,
    cell: str = ""  # and the leaf's.
    attempts: Annotated[int, Meta(ge=1, le=MAX_ATTEMPTS)] = MAX_ATTEMPTS
    fallback: bool = False  # Whether the root has another cell to try, or there is another model.
    serial: int = 0  # Tells this attempt from others under the same id.
