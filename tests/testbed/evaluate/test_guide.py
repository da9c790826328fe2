"""The commands of the guide to GPUs, on emulated servers and vLLM's CPU build. See also test_make.py."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import pytest

from testbed.evaluate.record import read_evaluation
from testbed.fleet.spec import load_testbed
from testbed.hardware.profile import load_profile
from tests.support.clone import clone_shell
from tests.support.guides import Guide
from tests.support.servers import running_server

KEY, PRIVATE = "sk-do-not-send", "/srv/acme-corp"
BRIEFLY = "--workload documents --against vllm-router --repeats 1 --out out"


@contextmanager
def two_servers(engine, *flags):
    def start(_):
        return stack.enter_context(running_server(engine, *flags, env={"DLB_SERVER_API_KEY": KEY}))

    with ExitStack() as stack, ThreadPoolExecutor() as threads:
        yield [*threads.map(start, range(2))]


@pytest.fixture(scope="module")
def emulated():
    sizes = "--max-num-seqs", 4, "--max-model-len", 2_048
    hardware = "--hardware", "qwen3-32b-2xh100", "--speed", 20
    with two_servers("emulated", "--model", f"{PRIVATE}/<b>tuned", *hardware, *sizes) as urls:
        yield urls


def guide_to(urls):
    shorter = {"--max-num-seqs 256": "--max-num-seqs 4 --duration 0.2 --scale 0.1"}
    return Guide("docs/guides/gpus.md", {f"http://127.0.0.1:820{n}": urls[n] for n in (0, 1)} | shorter)


def evaluated(folder, urls, seconds, **options):
    """Follows the guide, and checks what must hold on any engine."""
    arguments = f"{BRIEFLY} --duration {seconds}"
    with clone_shell(folder, DLB_SERVER_API_KEY=KEY, ARGS=arguments, **options) as shell:
        printed = guide_to(urls).follow(shell, "Evaluate DLB on your servers")
    assert "The report to send is out/report.html" in printed
    evaluation = read_evaluation(out := folder / "out")
    assert evaluation.finished
    (workload,) = evaluation.workloads
    assert {name: own["error_rate"].value for name, own in workload.results.policies.items()} == {
        "auto": 0,
        "vllm-router": 0,
    }
    assert workload.results.answer in printed
    assert load_profile(str(out / "hardware-1.yaml")) == evaluation.profiles[0]
    assert load_testbed(out / "documents.yaml").load.rate_rps == workload.load.rate_rps
    for name in "report.html", "evaluation.json":
        sent = (out / name).read_text()
        assert not [secret for secret in (KEY, PRIVATE, "127.0.0.1", str(folder)) if secret in sent]
    return evaluation


def test_an_evaluation_of_emulated_servers_says_so_and_gives_away_no_key_address_or_path(tmp_path, emulated):
    evaluation = evaluated(tmp_path, emulated, seconds=1.5)
    assert evaluation.model == "<b>tuned"
    assert {(profile.max_num_seqs, profile.max_model_len) for profile in evaluation.profiles} == {(4, 2_048)}
    page = (tmp_path / "out" / "report.html").read_text()
    assert "2 emulated servers" in page
    assert "<b>tuned" not in page


@pytest.mark.vllm
@pytest.mark.timeout(900)
def test_an_evaluation_runs_the_real_vllm_router_before_real_vllm(tmp_path):
    with two_servers("vllm", "--device", "cpu", "--threads", 1, "--max-num-seqs", 4) as urls:
        evaluation = evaluated(tmp_path, urls, seconds=16, real_peers=True)
    facts = {
        (server.engine, server.version, server.agent, server.prefix_caching) for server in evaluation.servers
    }
    assert facts == {("vllm", "0.35.0", True, True)}
    assert (evaluation.model, evaluation.emulated) == ("HuggingFaceTB/SmolLM2-135M-Instruct", False)
    assert {profile.max_num_seqs for profile in evaluation.profiles} == {4}


def test_a_shipped_profile_and_a_calibrated_one_can_each_be_emulated(tmp_path, emulated):
    with clone_shell(tmp_path, DLB_SERVER_API_KEY=KEY) as shell:
        printed = guide_to(emulated).follow(shell, "Emulate GPUs", "Calibrate a profile")
    assert printed.count("Engine: emulated, as ") == 2
    assert load_profile(str(tmp_path / "mine.yaml")).max_model_len == 2_048
