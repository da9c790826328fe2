"""A request's bytes, from the client's socket to an upstream's and back."""
