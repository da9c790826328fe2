"""Two machines that run real systemd, and the reader's own computer, on a network with no route out.

Each machine is a set of namespaces. `make test-deploy` gives pytest namespaces too, so nothing outlasts it.
"""

import os
import shlex
import shutil
import socket
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import psutil

from tests.support.guides import REPOSITORY, Shell
from tests.support.waiting import wait_until

ADDRESSES = {"us-east.example.com": "10.99.0.2", "eu-west.example.com": "10.99.0.3"}

_HERE = Path(__file__).parent
_NAMESPACES = "--mount --uts --ipc --net --pid --cgroup"
_LOGIN = (
    "HOME=/root LANG=C.UTF-8 PATH=/usr/sbin:/usr/bin:/mnt/bin PIP_NO_INDEX=1 PIP_FIND_LINKS=/mnt/tools/wheels"
)


class Hosts(NamedTuple):
    computer: Shell
    us_east: Shell
    eu_west: Shell

    @property
    def places(self):
        """As the pages name them."""
        both = [self.us_east, self.eu_west]
        return {"your computer": [self.computer], "us-east": [self.us_east], "both machines": both}


@contextmanager
def hosts(folder):
    assert socket.if_nameindex() == [(1, "lo")], "this changes the network, so run it with make test-deploy"
    with ExitStack() as stack:
        stack.enter_context(_network(folder))
        shared = stack.enter_context(_shared(folder / "shared"))
        machines = [stack.enter_context(_machine(folder, host, shared)) for host in ADDRESSES]
        (home := folder / "home").mkdir()
        path = f"{_HERE / 'bin'}:/usr/sbin:/usr/bin"
        environment = {"HOME": str(home), "MACHINES": str(folder), "PATH": path, "no_proxy": "*"}
        yield Hosts(stack.enter_context(Shell(_clone(home / "dlb"), environment)), *machines)


def _run(commands):
    return subprocess.check_output(["bash", "-euc", commands], text=True).strip()


@contextmanager
def _network(folder):
    names = {"localhost": "127.0.0.1"} | ADDRESSES
    (folder / "hosts").write_text("".join(f"{address} {name}\n" for name, address in names.items()))
    _run(f"mount --bind {folder}/hosts /etc/hosts")
    _run("ip link add wan up type bridge; ip address add 10.99.0.1/24 dev wan")
    try:
        yield
    finally:
        _run("ip link delete wan; umount /etc/hosts")


@contextmanager
def _shared(folder):
    (folder / "bin").mkdir(parents=True)
    shutil.copy(_HERE / "bin/docker", folder / "bin")
    _run(f'mount --mkdir --bind -o ro "$DLB_DEPLOY_TOOLS" {folder}/tools')
    try:
        yield folder
    finally:
        _run(f"umount {folder}/tools")


def _clone(folder):
    """Of the working tree, since the pages send a machine what has been committed."""
    folder.mkdir()
    _run(f"""
        cd {shlex.quote(str(REPOSITORY))}
        git ls-files -z --cached --others --exclude-standard | tar -c --null -T - --ignore-failed-read |
            tar -xC {folder}
        cd {folder}; git init -q; git add .; git -c user.name=test -c user.email=test commit -qm test
    """)
    return folder


@contextmanager
def _control_group(name):
    """One under this process's own, for a systemd to manage."""
    own = Path("/proc/self/cgroup").read_text().partition("0::/")[2].strip()
    tree = _run("findmnt --noheadings --first-only --types cgroup2 --output TARGET")
    (group := Path(tree, own, f"dlb-test-{os.urandom(4).hex()}-{name}")).mkdir()
    try:
        yield group
    finally:
        wait_until(lambda: "populated 0" in (group / "cgroup.events").read_text(), f"the end of {name}")
        for each, _, _ in os.walk(group, topdown=False):
            Path(each).rmdir()


@contextmanager
def _machine(folder, host, shared):
    (disk := folder / host).mkdir()
    with _control_group(host) as group:
        boot = f"unshare {_NAMESPACES} --fork --kill-child {_HERE}/boot {disk} {host} {shared}"
        command = ["bash", "-ec", f"echo $$ >{group}/cgroup.procs; exec {boot}"]
        with subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True) as parent:
            try:
                wait_until(psutil.Process(parent.pid).children, f"{host} to start")
                (first,) = psutil.Process(parent.pid).children()
                _plug_in(first.pid, host)
                parent.stdin.write(b"\n")
                parent.stdin.close()
                wait_until(lambda: first.name() == "systemd", f"{host}'s systemd")
                with Shell(through=[_entrance(folder / f"{host}.enter", first.pid)]) as shell:
                    running = "systemctl is-system-running"
                    wait_until(lambda: shell.attempt(running)[0] == 0, f"{host} to boot")
                    yield shell
            finally:
                for process in psutil.Process(parent.pid).children():
                    process.kill()  # The machine's other processes end with its first.


def _plug_in(pid, host):
    cable = host.partition(".")[0]
    _run(f"""
        ip link add {cable} up master wan type veth peer name eth0 netns {pid}
        nsenter --target {pid} --net sh -ec \
            'ip link set lo up; ip link set eth0 up; ip address add {ADDRESSES[host]}/24 dev eth0'
    """)


def _entrance(script, pid):
    """A script that runs its arguments on the machine, as root's login would."""
    namespaces = _NAMESPACES.removesuffix(" --cgroup")
    login = f"env -i --chdir=/root {_LOGIN}"
    script.write_text(f'#!/bin/sh\nexec nsenter --target {pid} {namespaces} {login} "$@"\n')
    script.chmod(0o755)
    return script
