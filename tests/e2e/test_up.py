"""`dlb up`."""

import json
import os
import re
import shutil
import signal
import subprocess
from contextlib import ExitStack

import httpx
import psutil
import pytest

from testbed.fleet.ports import reserve_port

TWO_SERVERS = "version: 1\nengine: emulated\ncells: {solo: {servers: 2, speed: 10}}\n"


def listed(up):
    up.wait_for("Ctrl-C stops the fleet")
    rows = re.findall(r"(\S+) +(http://\S+) +pid (\d+)", up.stdout)
    return {name: (url, psutil.Process(int(pid))) for name, url, pid in rows}


@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")
def test_the_printed_example_works_as_it_stands_and_sigterm_stops_the_fleet(dlb, tmp_path):
    (tmp_path / "t.yaml").write_text(TWO_SERVERS)
    model = "it's $(a) model"
    keys = {"DLB_API_KEYS": "new-key,old-key", "DLB_ADMIN_KEY": "admin", "DLB_SERVER_API_KEY": "server"}
    with ExitStack() as stack:
        port = reserve_port(stack)
        up = dlb("up", "t.yaml", "--model", model, "--port", port, **keys)
        assert listed(up)["solo-root-0"][0] == f"http://127.0.0.1:{port}"
    assert "new-key" not in up.stdout
    example = re.search(r"curl .*\\\n.*", up.stdout)[0]
    environment = {"PATH": os.environ["PATH"], **keys}
    reply = subprocess.run(["sh", "-c", example], env=environment, capture_output=True, check=True)
    assert json.loads(reply.stdout)["model"] == model
    up.process.send_signal(signal.SIGTERM)
    assert up.finish() == 0


def test_the_fleet_outlives_one_server_but_not_the_last(dlb, tmp_path):
    (tmp_path / "t.yaml").write_text(TWO_SERVERS)
    up = dlb("up", "t.yaml")
    processes = listed(up)
    processes["solo-server-0"][1].kill()
    up.wait_for("solo-server-0 was killed")
    url = f"{processes['solo-root-0'][0]}/v1/completions"
    assert httpx.post(url, json={"prompt": "Hello"}, trust_env=False, timeout=30).status_code == 200
    processes["solo-server-1"][1].kill()
    assert up.finish() == 1
    assert up.stderr.endswith("dlb: every server has ended, so the fleet was stopped\n")
