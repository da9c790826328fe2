"""What `dlb server` finds before it becomes vLLM. No GPU takes part."""

import pytest

from testbed.commands.server import command
from testbed.errors import UserError
from tests.support.gpus import card
from tests.support.waiting import free_port


class BecameVllm(BaseException):
    pass


@pytest.fixture
def server(monkeypatch):
    def execve(*_):
        raise BecameVllm

    monkeypatch.setattr("os.execve", execve)
    return lambda model, *flags, **options: command(
        "vllm", [*flags], f"127.0.0.1:{free_port()}", model, **options
    )


@pytest.mark.parametrize(
    ("gpus", "model", "flags", "cause"),
    [
        ([card(80, driver="535.1")], "org/8b", [], "needs R580 or newer"),
        ([card(24)], "org/8b", [], "shorten the context, with --max-model-len auto"),
        ([card(80, used_gib=75), card(80)], "org/8b", [], "choose another with CUDA_VISIBLE_DEVICES"),
        ([card(80)], "org/8b", ["-tp", "2"], "split over 2 GPUs, and is given 1"),
        ([card(80)], "gated/tiny", [], "is gated"),
        (2 * [card(80)], "org/32b", ["-tp", "2"], "would take 61.2 GiB of the disk"),
    ],
)
def test_a_server_that_could_not_start_is_refused(machine, server, free_disk, gpus, model, flags, cause):
    machine(*gpus)
    free_disk(40)
    with pytest.raises(UserError, match=cause):
        server(model, *flags)


@pytest.mark.parametrize(
    ("model", "flags", "options"),
    [
        ("org/8b", [], {"max_model_len": 8192}),
        ("org/8b", ["--max-model-len", "auto"], {}),
        ("gated/tiny", ["--hf-token", "good"], {}),
        ("org/32b", ["--load-format", "dummy"], {}),
        ("org/32b", [], {"device": "cpu"}),
        ("org/known-only-to-vllm", [], {}),
    ],
)
def test_one_that_fits_or_cannot_be_judged_starts(machine, server, hub, model, flags, options):
    machine(card(24))
    with pytest.raises(BecameVllm):
        server(model, *flags, **options)
    assert {*hub.fetched} <= {"config.json"}
