"""Decisions only: no sockets, no clock and no global randomness.

Every method takes `now`, in seconds on any steady clock, and each router is given its random generator.
Events go in (a request, a reply, a report, a tick), and decisions and messages come out. So the same
objects run in a live router and under a virtual clock.

A way through, next to section 3 of the paper:

    latency, estimator       ℓ(u), and how a leaf fits it
    policy, simplex, flow    the costs, and flow routing's step
    sizes, mnlb              what `auto` adds to the paper, and the baseline that the paper replaces
    endpoint                 a root's choice of cell
    server, pace, pool       a leaf's view of its servers, and its choice of one
    root_trip, leaf_trip     one request, from its first attempt to its end
    root, leaf               the routers' state, and the messages that keep it fresh
"""
