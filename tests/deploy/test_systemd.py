"""docs/guides/systemd.md, and the unit, under real systemd. The tests share one fleet, and leave it whole."""

import json
import re
from contextlib import suppress

import pytest

from tests.deploy.machines import hosts
from tests.support.guides import Guide
from tests.support.waiting import wait_until

pytestmark = pytest.mark.deploy

GUIDE = Guide("docs/guides/systemd.md")
US_EAST = "us-east.example.com"
CURL = 'curl -fsS --cacert ~/fleet/ca.crt -H "Authorization: Bearer $DLB_API_KEYS"'
COMPLETIONS = f"https://{US_EAST}:8000/v1/completions"
COPY = f"scp ~/fleet/fleet.yaml ~/fleet/{US_EAST}/* root@{US_EAST}:/etc/dlb"


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    with hosts(tmp_path_factory.mktemp("systemd")) as fleet:
        GUIDE.follow(fleet.places)
        yield fleet


def wait_for(shell, commands):
    wait_until(lambda: shell.attempt(commands)[0] == 0, commands, timeout_s=120)


def wait_for_service(fleet):
    wait_for(fleet.computer, f"""{CURL} {COMPLETIONS} --json '{{"prompt": "Hi", "max_tokens": 1}}'""")


def shown(machine, unit, name):
    return machine.run(f"systemctl show {unit} --value --property {name}").strip()


def wait_for_log(machine, pattern):
    def log():
        return machine.run("journalctl --unit dlb@root --output cat")

    with suppress(AssertionError):
        wait_until(lambda: re.search(pattern, log()))
    assert re.search(pattern, log()), log()


def test_systemd_accepts_the_unit_without_a_remark_and_will_start_it_at_boot(fleet):
    units = "dlb@root.service dlb@leaf.service dlb@route.service"
    assert fleet.us_east.run(f"systemd-analyze verify {units}") == ""
    assert {"dlb@root.service", "dlb@leaf.service"} <= {
        *shown(fleet.us_east, "multi-user.target", "Wants").split()
    }


def test_a_router_has_no_privilege_and_only_root_can_read_the_secrets(fleet):
    machine, pid = fleet.us_east, shown(fleet.us_east, "dlb@root", "MainPID")
    status = dict(line.split(":\t", 1) for line in machine.run(f"cat /proc/{pid}/status").splitlines())
    assert (int(status["CapBnd"], 16), status["NoNewPrivs"], status["Seccomp"]) == (0, "1", "2")
    assert machine.run(f"stat -c %U /proc/{pid}") == "dlb\n"
    assert (
        machine.run("cd /etc/dlb; stat -c '%a %U %G' dlb.env tls.key; cd") == "600 root root\n640 root dlb\n"
    )
    assert "Read-only" in machine.attempt(f"nsenter --target {pid} --mount touch /opt/dlb/x")[1]
    seen = machine.run(f"journalctl; systemctl show dlb@root; cat /proc/{pid}/cmdline")
    secrets = fleet.computer.run("cut -d= -f2 ~/fleet/secrets.env").split()
    assert len(secrets) == 4 and not [secret for secret in secrets if secret in seen]


def test_a_root_needs_a_key_and_a_leaf_needs_a_certificate_and_the_fleets_secret(fleet):
    def status(flags, port):
        curl = "curl -s -o /dev/null -w '%{http_code}' --cacert ~/fleet/ca.crt"
        return fleet.computer.attempt(f"{curl} {flags} https://eu-west.example.com:{port}/v1/models")[1]

    certificate = f"--cert ~/fleet/{US_EAST}/tls.crt --key ~/fleet/{US_EAST}/tls.key"
    assert [status("", 8000), status("", 8100), status(certificate, 8100)] == ["401", "000", "401"]


def test_a_reload_of_a_broken_file_fails_with_its_cause_and_the_router_serves_on(fleet):
    machine, pid = fleet.us_east, shown(fleet.us_east, "dlb@root", "MainPID")
    machine.run("echo 'polcy: random' >> /etc/dlb/fleet.yaml")
    assert machine.attempt("systemctl reload dlb@root")[0] == 1
    wait_for_log(machine, "dlb: /etc/dlb/fleet.yaml.*polcy")
    wait_for_service(fleet)
    fleet.computer.run(COPY)
    machine.run("systemctl reload dlb@root")
    assert shown(machine, "dlb@root", "MainPID") == pid


def test_a_start_fails_if_the_router_cannot_listen_and_else_returns_once_it_does(fleet):
    machine = fleet.eu_west
    machine.run("chgrp root /etc/dlb/tls.key")
    assert machine.attempt("systemctl restart dlb@root")[0] == 1
    wait_for_log(machine, "tls.key' is not readable")
    machine.run("chgrp dlb /etc/dlb/tls.key; systemctl restart dlb@root; curl -fsS 127.0.0.1:9000/health")


def test_renewed_certificates_are_served_without_a_restart(fleet):
    computer, pid = fleet.computer, shown(fleet.us_east, "dlb@root", "MainPID")
    serial = f"openssl x509 -noout -serial -in ~/fleet/{US_EAST}/tls.crt"
    old = computer.run(serial)
    computer.run(f"deploy/make-fleet ~/fleet us-east={US_EAST}; {COPY}")
    new = computer.run(serial)
    assert new != old
    served = f"openssl s_client -connect {US_EAST}:8000 2>/dev/null | openssl x509 -noout -serial"
    wait_until(lambda: computer.attempt(served)[1] == new, "the new certificate")
    wait_for_service(fleet)
    assert shown(fleet.us_east, "dlb@root", "MainPID") == pid


def test_a_router_that_dies_is_started_again(fleet):
    fleet.us_east.run("systemctl kill --signal KILL dlb@root")
    wait_until(lambda: shown(fleet.us_east, "dlb@root", "NRestarts") == "1", "a restart")
    wait_for_service(fleet)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_stream_outlasts_a_stop(fleet, workers):
    computer, machine = fleet.computer, fleet.us_east
    machine.run(f"sed -i 's/$/ --workers {workers}/' /etc/dlb/root.env; systemctl restart dlb@root")
    wait_for_service(fleet)
    body = json.dumps({"prompt": "Hi", "max_tokens": 400, "stream": True})
    computer.run(f": > ~/stream; {CURL} -N {COMPLETIONS} --json '{body}' > ~/stream &")
    wait_for(computer, "grep data: ~/stream")
    machine.run("systemctl stop dlb@root")
    stream = computer.run("wait $!; cat ~/stream")
    assert '"finish_reason":"length"' in stream and stream.endswith("data: [DONE]\n\n")
    assert shown(machine, "dlb@root", "Result") == "success"
    computer.run(COPY)
    machine.run("systemctl start dlb@root")


def test_one_process_runs_from_the_same_unit(fleet):
    machine = fleet.eu_west
    machine.run("""
        cp /etc/dlb/fleet.yaml fleet.yaml
        echo '{version: 1, cells: {one: {servers: ["http://127.0.0.1:8200"]}}}' > /etc/dlb/fleet.yaml
        echo 'OPTIONS=--listen 127.0.0.1:8001' > /etc/dlb/route.env
        systemctl start dlb@route
    """)
    wait_for(
        machine, 'curl -f -H "Authorization: Bearer $DLB_API_KEYS" 127.0.0.1:8001/v1/models | grep emulated'
    )
    machine.run("systemctl stop dlb@route; cp fleet.yaml /etc/dlb")
