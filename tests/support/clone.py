"""A reader's terminal in a clone where everything is installed already, with a stand-in for vllm-router."""

import os
import sys
from contextlib import contextmanager

from tests.support.guides import REPOSITORY, Shell

_STAND_IN = REPOSITORY / "tests" / "support" / "stand_in_router.py"
_MAKE = f"""make() {{
  command make -f "{REPOSITORY}/Makefile" -I "{REPOSITORY}" VENV="{sys.prefix}" \
    --assume-old "{sys.prefix}/.testbed" --assume-old peers "$@"
}}"""


@contextmanager
def clone_shell(folder, *, real_peers=False, **environment):
    """Its `make` runs the real Makefile in `folder`, and installs nothing."""
    with Shell(folder, {"MAKEFLAGS": "", "ARGS": ""} | environment) as shell:
        shell.run(_MAKE)
        if not real_peers:
            (peer := folder / "vllm-router").write_text(
                f'#!/bin/sh\nexec "{sys.executable}" "{_STAND_IN}" "$@"'
            )
            peer.chmod(0o755)
            shell.run(f'PATH="{folder}{os.pathsep}$PATH"')
        yield shell
