"""deploy/make-fleet, and what the unit and the Compose file must agree on with the rest of DLB."""

import re
import subprocess
import tomllib

import pytest
import yaml

from router.config.fleet import load_fleet
from router.config.secrets import Tls
from tests.support.guides import REPOSITORY

COMPOSE = yaml.safe_load((REPOSITORY / "deploy/compose/compose.yaml").read_text())["services"]


def make_fleet(*arguments):
    return subprocess.run([REPOSITORY / "deploy/make-fleet", *arguments], capture_output=True, text=True)


@pytest.fixture
def folder(tmp_path):
    made = make_fleet(folder := tmp_path / "my fleet", "no=a.example", "1=192.0.2.1")
    assert (made.returncode, made.stderr) == (0, "")
    return folder


def test_it_makes_files_that_routers_read_and_that_outlast_their_drain(folder):
    fleet = load_fleet(folder / "fleet.yaml")
    assert [*fleet.cells] == ["no", "1"]
    for host, flag in ("a.example", "-verify_hostname"), ("192.0.2.1", "-verify_ip"):
        certificate, key, ca = (folder / host / name for name in ("tls.crt", "tls.key", "ca.crt"))
        assert Tls(certificate, key, ca, ca).for_listener()
        subprocess.run(
            ["openssl", "verify", "-x509_strict", "-CAfile", ca, flag, host, certificate], check=True
        )
        assert key.stat().st_mode & 0o077 == 0 and not (folder / host / "ca.key").exists()

    (unit_s,) = re.findall(r"TimeoutStopSec=(\d+)", (REPOSITORY / "deploy/systemd/dlb@.service").read_text())
    waits_s = [unit_s, *(service["stop_grace_period"].removesuffix("s") for service in COMPOSE.values())]
    assert min(map(int, waits_s)) > fleet.limits.drain_delay_s + fleet.limits.drain_timeout_s


def test_a_second_run_keeps_what_was_edited_and_passes_new_secrets_on(folder):
    with (folder / "a.example/root.env").open("a") as flags:
        flags.write("# Mine.\n")
    (folder / "secrets.env").write_bytes(b"\xef\xbb\xbfDLB_API_KEYS=new,old \r\nGPUS=2")
    names = "ca.crt", "ca.key", "fleet.yaml", "secrets.env", "a.example/root.env", "a.example/tls.key"
    before = [(folder / name).read_bytes() for name in names]
    made = make_fleet(folder, "no=a.example", "new=c.example")
    assert made.returncode == 0 and "does not list c.example yet" in made.stderr
    assert [(folder / name).read_bytes() for name in names] == before
    assert (folder / "a.example/dlb.env").read_bytes() == b"CELL=no\nDLB_API_KEYS=new,old\nGPUS=2\n"
    assert "was made for another cell" in make_fleet(folder, "other=a.example").stderr


@pytest.mark.parametrize(
    "line", ["export A=secret", "A = secret", "A=secret, old", "A=secret$x", "A: secret"]
)
def test_a_secret_that_its_readers_would_disagree_on_is_refused_by_its_line(tmp_path, line):
    (tmp_path / "secrets.env").write_text(f"""# Keys\nC="x y"\nB='x y$z'\n{line}\n""")
    made = make_fleet(tmp_path, "a=a.example")
    assert made.returncode == 2 and "secrets.env:4: expected NAME=VALUE" in made.stderr
    assert "A=" not in made.stderr and [path.name for path in tmp_path.iterdir()] == ["secrets.env"]


@pytest.mark.parametrize(
    ("machines", "cause"),
    [
        ([], "give a folder and then each CELL=HOST"),
        (["a.example"], "found 'a.example'"),
        (["a=https://a.example"], "no port or scheme"),
        (["a=a.example:8100"], "no port or scheme"),
        (["a=../a"], "found 'a=../a'"),
        (["a b=a.example"], "found 'a b=a.example'"),
        (["a=a.example", "b=a.example"], "a.example is given twice"),
        (["a=a.example", "a=b.example"], "a is given twice"),
    ],
)
def test_a_mistake_is_one_line_and_makes_nothing(tmp_path, machines, cause):
    made = make_fleet(tmp_path / "fleet", *machines)
    assert (made.returncode, made.stderr.count("\n")) == (2, 1) and cause in made.stderr
    assert not [*tmp_path.iterdir()]


def test_compose_runs_the_release_of_vllm_that_dlb_pins():
    (pin,) = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())["project"]["optional-dependencies"][
        "gpu"
    ]
    assert COMPOSE["vllm"]["image"].endswith(pin.replace("vllm==", ":v"))
