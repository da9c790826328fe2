"""What vLLM is started with, by the overlays and by the chart. A script stands in for nvidia-smi."""

import json
import os
from pathlib import Path

import pytest

from tests.k8s.cluster import run
from tests.k8s.kubelet import vllm_command
from tests.k8s.manifests import (
    CHART,
    OVERLAYS,
    fresh_copy,
    kustomize,
    own_overlay,
    pod_specs,
    render,
    template,
    time_to_drain_s,
)

pytestmark = [pytest.mark.k8s, pytest.mark.usefixtures("cluster")]

PARSE = """
import json, sys
from vllm.entrypoints.cli.serve import ServeSubcommand
from vllm.utils.argparse_utils import FlexibleArgumentParser
parser, serve = FlexibleArgumentParser(), ServeSubcommand()
serve.subparser_init(parser.add_subparsers(dest="subparser"))
parsed = [parser.parse_args(command[1:]) for command in json.load(sys.stdin)]
for args in parsed:
    serve.validate(args)
print(json.dumps([vars(args) for args in parsed], default=str))
"""
FOUR_GPUS = """
resources: [../gpu]
patches:
  - patch: |
      apiVersion: apps/v1
      kind: Deployment
      metadata: {name: dlb-server, namespace: dlb}
      spec:
        template:
          spec:
            containers:
              - {name: server, args: FLAGS, resources: {limits: {nvidia.com/gpu: 4}}}
"""
EVERY_KEY = """
models:
  - model: org/large
    name: large
    gpus: 8
    tensorParallel: 4
    adapters: [{name: sql, path: team/sql-lora}, {name: "a=b c", path: /adapters/other}]
    flags: [--max-model-len, 1000000, --response-role=$(HOME) $$, --override-generation-config, {top_k: 5}]
"""


def servers(text):
    return [spec for name, spec in pod_specs(text).items() if "server" in name]


def parallelism(spec):
    return [word for word in vllm_command(spec) if "parallel" in word]


@pytest.mark.parametrize(
    ("flags", "wanted"),
    [
        ([], ["--tensor-parallel-size=4"]),
        (["--data-parallel-size=2"], ["--data-parallel-size=2", "--tensor-parallel-size=2"]),
        (["-pp", "4"], ["--tensor-parallel-size=1"]),
        (["--tensor_parallel_size=2"], ["--tensor_parallel_size=2"]),
    ],
)
def test_the_four_gpus_that_a_users_overlay_asks_for_are_used(flags, wanted):
    (server,) = servers(kustomize(own_overlay(FOUR_GPUS.replace("FLAGS", json.dumps(flags)))))
    assert parallelism(server) == wanted


def test_the_gpus_in_the_components_own_file_are_used_even_with_no_nvidia_smi():
    copy = fresh_copy()
    model = copy / "components/gpu/model.yaml"
    model.write_text(model.read_text().replace("nvidia.com/gpu: 1", "nvidia.com/gpu: 4"))
    (server,) = servers(kustomize(copy / "overlays/gpu"))
    del server["containers"][0]["resources"]  # And with them the stand-in.
    assert parallelism(server) == ["--tensor-parallel-size=4"]


@pytest.mark.parametrize(
    ("keys", "wanted"),
    [
        ({}, ["--tensor-parallel-size=4"]),
        ({"tensorParallel": 2}, ["--tensor-parallel-size=2", "--pipeline-parallel-size=2"]),
        ({"tensorParallel": 2, "flags": ["-dp", 2]}, ["--tensor-parallel-size=2"]),
    ],
)
def test_the_four_gpus_of_a_model_in_the_chart_are_used(keys, wanted):
    (server,) = servers(template({"models": [{"model": "org/m", "gpus": 4} | keys]}))
    assert server["containers"][0]["resources"]["limits"] == {"nvidia.com/gpu": 4}
    assert parallelism(server) == wanted


def test_vllm_accepts_the_servers_arguments():
    python = Path(os.environ["DLB_VLLM"]).with_name("python")
    if not python.exists():
        pytest.skip("the CPU build of vLLM needs an x86-64 processor with AVX2")
    rendered = [*map(render, OVERLAYS), template((CHART / "examples/cpu.yaml").read_text())]
    specs = [spec for text in (*rendered, template(EVERY_KEY)) for spec in servers(text)]
    commands = json.dumps([vllm_command(spec) for spec in specs])
    quiet = {"VLLM_TARGET_DEVICE": "cpu", "VLLM_NO_USAGE_STATS": "1", "HF_HUB_OFFLINE": "1"}
    parsed = json.loads(run(python, "-I", "-c", PARSE, stdin=commands, **quiet).stdout.splitlines()[-1])
    for spec, args in zip(specs, parsed, strict=True):
        assert args["middleware"] == ["dlb_agent.Agent"]
        assert args["enable_prompt_tokens_details"]
        assert args["port"] == spec["containers"][0]["ports"][0]["containerPort"]
        assert 0 < args["shutdown_timeout"] < time_to_drain_s(spec)
        assert "$" not in args["model_tag"]
    large = parsed[-1]
    assert (large["tensor_parallel_size"], large["pipeline_parallel_size"]) == (4, 2)
    assert (large["served_model_name"], large["max_model_len"]) == (["large"], 1_000_000)
    assert (large["response_role"], large["override_generation_config"]) == ("$(HOME) $$", {"top_k": 5})
    assert large["enable_lora"] and "name='a=b c', path='/adapters/other'" in large["lora_modules"][1]
