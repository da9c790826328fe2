"""The reader of guides. If it passed over a failure, every guide's test would."""

import psutil
import pytest

from tests.support.family import wait_until_gone
from tests.support.guides import Guide, Shell

PAGE = """\
# A guide

```yaml
port: 8000
```

## Start

```bash
mkdir work && cd work
port=8000
cat > note <<END
at $port
END
```

### Look

1. In a list:

   ```bash
   # on two, as root
   cat note; basename "$PWD"
   ```

   ```text
   at   8000 ...
   ```

## Break

```bash
echo before
false | cat
echo after
```
"""


@pytest.fixture
def page(tmp_path):
    (path := tmp_path / "page.md").write_text(PAGE)
    return path


@pytest.fixture
def shell(tmp_path):
    with Shell(tmp_path) as shell:
        yield shell


def test_steps_share_a_shell_and_a_readers_changes_reach_all_blocks(page, shell):
    guide = Guide(page, replacing={"8000": "1234"})
    assert guide.follow(shell, "Start") == "at 1234\nwork\n"
    assert guide.file("yaml") == "port: 1234\n"


def test_a_step_runs_in_each_shell_of_its_place(page, shell):
    assert Guide(page).follow({None: [shell], "two": [shell, shell]}, "Start") == 2 * "at 8000\nwork\n"


def test_a_failure_stops_its_step_and_names_the_line(page, shell):
    with pytest.raises(
        AssertionError, match=r"(?s)page.md:32 ended with status 1.*printed:\nbefore\n(?!after)"
    ):
        Guide(page).follow(shell, "Break")
    assert shell.run("echo still here") == "still here\n"


@pytest.mark.parametrize(
    "commands",
    [
        "f() { false; echo on; }; f; echo on",
        "for n in 1 2; do false; echo on; done",
        "x=$(false); echo on",
        "true && false; echo on",
        "false && true",
        "exit 1",
    ],
)
def test_no_kind_of_failure_is_passed_over(shell, commands):
    assert shell.attempt(commands) == (1, "")


def test_output_that_the_page_does_not_show_fails(page, shell):
    with pytest.raises(AssertionError, match="should print"):
        Guide(page, replacing={"cat note": "echo other"}).follow(shell, "Start")


def test_a_test_that_its_page_has_left_behind_fails(page):
    with pytest.raises(AssertionError, match="no bash block under 'Stop'"):
        Guide(page).steps("Start", "Stop")
    with pytest.raises(AssertionError, match="has '9000'"):
        Guide(page, replacing={"9000": "1"})


def test_a_step_that_hangs_fails_and_no_job_outlives_the_shell(tmp_path):
    with Shell(tmp_path) as shell:
        jobs = [psutil.Process(int(shell.run(f"{how} sleep 600 & echo $!"))) for how in ("", "setsid")]
        with pytest.raises(AssertionError, match="did not end"):
            shell.attempt("sleep 600", timeout_s=0.1)
    wait_until_gone(jobs)
