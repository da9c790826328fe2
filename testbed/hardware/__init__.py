"""Hardware profiles: the constants that make the emulated engine behave as some model does on some GPUs.

profile, flags           the file of one profile, and what a server's flags make of it
fitting                  step costs from measured latencies
measurements, shapes     published measurements, and what they leave to arithmetic
catalog                  the profiles that those give, which are kept in profiles/
calibration, procedure   the profile of a server that is running
"""
