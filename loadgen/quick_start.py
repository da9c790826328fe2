"""Runs a module as `python -m` does, with half of the time that Locust takes to start.

python -m loadgen.quick_start locust -f FILE ...
"""

import gc
import runpy
import sys
from importlib import metadata

if __name__ == "__main__":
    gc.disable()  # Imports make many objects, and little garbage. The locustfile turns it on again.
    # gevent looks for plugins 25 times as it patches, and each look reads a file of every installed package.
    metadata.entry_points = metadata.entry_points().select
    del sys.argv[0]
    runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
