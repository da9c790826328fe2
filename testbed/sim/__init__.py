"""A simulator of whole fleets, which runs the routers' own core on a virtual clock (paper, appendix B).

Only the network, the servers and the clients are modelled. A seed reproduces a run exactly.

    scenario                 a fleet, its load and its timed events
    clock, engines, sites    time, the servers, and the cells that hold them
    traffic, client          the arrivals, and who sends them
    fleet, flight            DLB's routers with their probes, and one request's way through them
    baselines                other routers' rules
    run, tally               one policy on one scenario, and what it measured
    generate, from_file      scenarios drawn as in the paper, or read from a testbed file
    experiments, plan, study what is compared, and the many runs that it takes
    table, figure            the results, for people
"""
