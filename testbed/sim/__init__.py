"""A simulator of whole fleets, which runs the routers' own core on a virtual clock (paper, appendix B).

Only the network, the servers and the clients are modelled. A seed reproduces a run exactly.

    scenario                 a fleet, its load and its timed events
    clock, engines, fleet    time, the servers, and the routers with their probes
    traffic, flight          the arrivals, and one request's way there and back
    run, tally               one policy on one scenario, and what it measured
    generate, from_file      scenarios drawn as in the paper, or read from a testbed file
    experiments, plan, study what is compared, and the many runs that it takes
    table, figure            the results, for people
"""
