"""The check of the driver alone, for `make demo-gpu`. It needs only Python, so it precedes any install."""

import sys

from servers.gpus import visible_gpus, why_no_gpu
from servers.vllm import find_vllm
from testbed.errors import UserError
from testbed.preflight import is_skipped
from testbed.preflight.driver import check_driver

if not (gpus := visible_gpus()):
    sys.exit(f"dlb: vLLM needs an NVIDIA GPU, and {why_no_gpu()}: `make demo` needs none")
try:
    if not is_skipped():
        check_driver(gpus[0].driver, find_vllm())
except UserError as error:
    sys.exit(f"dlb: {error}")
