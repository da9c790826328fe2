"""What can be known to fail before gigabytes are downloaded. Each failure is one line, with its remedy.

driver     whether the GPUs and their driver can run vLLM
model      a model's files: which are missing, how large they are, and whether the hub will give them
memory     whether servers fit on their GPUs
disk       whether the downloads fit on the disk
server     all of those, for `dlb server`
fleet      all of those for a testbed, and a default fleet that fits
__main__   the driver alone, before anything is installed
"""

import os

SKIP = "DLB_SKIP_CHECKS"


def is_skipped() -> bool:
    return os.environ.get(SKIP, "").strip().lower() not in ("", "0", "false", "no", "off")


def gib(size_bytes: float) -> str:
    return f"{max(size_bytes, 0) / 2**30:,.1f} GiB"
