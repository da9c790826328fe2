"""From bytes to facts, with no I/O: routes, a request's body and keys, a reply's events, and errors."""
