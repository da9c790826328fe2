"""Local fleets: the testbed file, and the real processes that it describes."""
