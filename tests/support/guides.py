"""Runs the commands that a page of the manual gives, as its reader would.

    guide = Guide("docs/guides/slow.md", replacing={":8000": f":{free_port()}"})
    with Shell(tmp_path) as shell:
        guide.follow(shell)                    # Every step,
        guide.follow(shell, "Try it")          # or those under some headings.
        shell.run("curl -fsS ...")             # A check of the test's own.

- Each `bash` block is a step, and fails the test at its first failed command. Steps share one shell, so a
  folder, a variable or a job started with `&` lasts until the shell closes, which kills every job.
- If a `text` block comes straight after a step, the step must print that, with `...` for anything.
- `dlb` and `python` are those of the environment that runs the tests.
- `guide.file("yaml", "A heading")` gives a file that the page shows.
- A first line such as `# on both machines, as root` says where a step runs. `follow` then takes the shells
  of each place, as in `{"both machines": [one, other]}`.
"""

import os
import re
import select
import shlex
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import psutil
from markdown_it import MarkdownIt

from tests.support.family import descendants

REPOSITORY = Path(__file__).parents[2]

_STEP_S = 600  # One may install DLB.
_SHELLS = ("bash", "sh", "shell")
_PLACE = re.compile(r"# on ([^,\n]+)")


class Block(NamedTuple):
    origin: str  # As PAGE:LINE.
    headings: tuple[str, ...]  # Those that it is under, outermost first.
    language: str
    text: str
    prints: str | None = None

    @property
    def place(self):
        return found[1] if (found := _PLACE.match(self.text)) else None


class Guide:
    def __init__(self, page, replacing=None):
        """`replacing` has what a reader would change, such as a port. Each key must be in some block."""
        blocks, replacing = [*_blocks(page)], replacing or {}
        for old in replacing:
            assert any(old in block.text for block in blocks), f"no block of {page} has {old!r}"
        self.blocks = [
            block._replace(text=_replaced(block.text, replacing), prints=_replaced(block.prints, replacing))
            for block in blocks
        ]
        self._page = page

    def steps(self, *headings):
        """Those under any of the headings, or all."""
        return self._under(headings, _SHELLS)

    def file(self, language, *headings):
        (block,) = self._under(headings, (language,))
        return block.text

    def follow(self, shells, *headings):
        """`shells` is one shell, or a list of them for each place. Returns all that was printed."""
        printed = ""
        for step in self.steps(*headings):
            for shell in shells[step.place] if isinstance(shells, dict) else [shells]:
                printed += (output := shell.run(step.text, origin=step.origin))
                assert step.prints is None or _shows(output, step.prints), (
                    f"{step.origin} should print:\n{step.prints}\nbut printed:\n{output}"
                )
        return printed

    def _under(self, headings, languages):
        blocks = [block for block in self.blocks if block.language in languages]
        for heading in headings or [None]:
            assert any(heading in (None, *block.headings) for block in blocks), (
                f"{self._page} has no {languages[0]} block under {heading or 'any heading'!r}"
            )
        return [block for block in blocks if not headings or {*headings} & {*block.headings}]


def _blocks(page):
    tokens = MarkdownIt().parse((REPOSITORY / page).read_text(encoding="utf-8"))
    headings = {}
    for token, following in pairwise([*tokens, None]):
        if token.type == "heading_open":
            headings = {tag: text for tag, text in headings.items() if tag < token.tag}
            headings[token.tag] = following.content
        elif token.type == "fence":
            prints = following.content if following and following.info == "text" else None
            origin = f"{page}:{token.map[0] + 1}"
            yield Block(origin, (*headings.values(),), token.info, token.content, prints)


def _replaced(text, replacing):
    """In one pass, since a new port may hold the digits of an old one."""
    if not text or not replacing:
        return text
    longest_first = sorted(replacing, key=len, reverse=True)
    return re.sub("|".join(map(re.escape, longest_first)), lambda found: str(replacing[found[0]]), text)


def _shows(output, expected):
    """Line breaks and runs of spaces are alike, since tables are padded to fit."""
    parts = [re.escape(" ".join(part.split())) for part in expected.split("...")]
    return re.fullmatch(".*".join(parts), " ".join(output.split())) is not None


class Shell:
    """A terminal. Its folder, variables and background jobs last from one step to the next."""

    def __init__(self, folder=None, environment=None, through=()):
        """`environment` adds to this process's. `through` starts bash somewhere else, as `nsenter` does."""
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        self._printed = tempfile.TemporaryFile("a+b")  # noqa: SIM115  Not a pipe, which a job could fill.
        self._statuses, theirs = os.pipe()
        self._bash = subprocess.Popen(
            [*through, "bash", "--noprofile", "--norc", "-o", "pipefail", "-o", "errtrace"],
            cwd=folder,
            env=os.environ | {"PATH": path, "PYTHONPATH": str(REPOSITORY)} | (environment or {}),
            stdin=subprocess.PIPE,
            stdout=self._printed,
            stderr=self._printed,
            pass_fds=[theirs],
            start_new_session=True,
            text=True,
        )
        os.close(theirs)
        # `set -e` would end the shell, and with it all that the page has started.
        self._bash.stdin.write(
            f"""_step() {{ trap 'return $?' ERR; eval "$1"; }}
            _report() {{ local status=$?; trap - ERR; echo $status >&{theirs}; }}
            """
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def run(self, commands, origin="the test"):
        """Returns what they printed. They stop at the first that fails, and so does the test."""
        status, output = self.attempt(commands)
        assert status == 0, f"{origin} ended with status {status}:\n{commands}\nIt printed:\n{output}"
        return output

    def attempt(self, commands, timeout_s=_STEP_S):
        """Returns their exit status too."""
        start = self._printed.seek(0, os.SEEK_END)
        self._bash.stdin.write(f"_step {shlex.quote(commands)} </dev/null; _report\n")
        self._bash.stdin.flush()
        status = self._await_status(timeout_s)
        output = os.pread(self._printed.fileno(), 1 << 24, start).decode(errors="replace")
        assert status is not None, f"this did not end:\n{commands}\nIt printed:\n{output}"
        return status, output

    def close(self):
        """As closing a terminal would, but with no job spared."""
        jobs = descendants(self._bash.pid) if self._bash.poll() is None else []
        with suppress(ProcessLookupError):
            os.killpg(self._bash.pid, signal.SIGKILL)
        for job in jobs:  # A testbed starts its processes in groups of their own.
            with suppress(psutil.NoSuchProcess):
                job.kill()
        self._bash.communicate()
        os.close(self._statuses)
        self._printed.close()

    def _await_status(self, timeout_s):
        is_ready, _, _ = select.select([self._statuses], [], [], timeout_s)
        return int(os.read(self._statuses, 16) or self._bash.wait()) if is_ready else None
