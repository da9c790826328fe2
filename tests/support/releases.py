"""The code of an earlier release, to run beside today's."""

import subprocess
import sys
from pathlib import Path

REPOSITORY = Path(__file__).parents[2]


def export(revision, folder):
    """Puts its packages in `folder`, and returns its `dlb` command. None if this clone lacks the revision."""
    packages = "router", "servers", "loadgen", "testbed"
    archive = subprocess.run(["git", "archive", revision, *packages], cwd=REPOSITORY, capture_output=True)
    if archive.returncode:
        return None
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return dlb_in(folder)


def dlb_in(folder):
    return ["env", f"PYTHONPATH={folder}", sys.executable, "-P", "-m", "testbed"]
