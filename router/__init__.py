"""Everything in a request's path. Internal: the `dlb` command is the interface."""
