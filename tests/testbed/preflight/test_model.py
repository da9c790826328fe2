"""Looking a model up, fetching it, and judging its size."""

import json

import pytest

from testbed.errors import RunError, UserError
from testbed.preflight.disk import check_disk
from testbed.preflight.memory import need_of
from testbed.preflight.model import TORCH_FORMATS, VLLM_FORMATS, Model, Source, download, look_up

LLAMA_8B = {"num_hidden_layers": 32, "num_attention_heads": 32, "num_key_value_heads": 8, "hidden_size": 4096}


@pytest.mark.parametrize(
    ("formats", "wanted", "copies"),
    [
        (TORCH_FORMATS, "model.safetensors", ["pytorch_model.bin", "consolidated.safetensors", "a/b.json"]),
        (VLLM_FORMATS, "consolidated.safetensors", ["model.safetensors"]),
        (VLLM_FORMATS, "pytorch_model.bin", ["tf_model.h5", "original/model.safetensors"]),
    ],
)
def test_only_the_weights_that_the_engine_loads_are_counted_and_fetched(hub, formats, wanted, copies):
    hub.models["org/m"] = dict.fromkeys(["config.json", "tokenizer.json", wanted, *copies], b"{   }")
    model = look_up("org/m", formats)
    assert model.missing.size_bytes == 5
    download(model)
    assert {*hub.fetched} == {"config.json", "tokenizer.json", wanted}


def test_a_cached_model_needs_no_disk_no_token_and_no_hub(hub, free_disk, monkeypatch):
    monkeypatch.setenv("HF_TOKEN", "good")
    download(look_up("gated/tiny", VLLM_FORMATS))
    monkeypatch.delenv("HF_TOKEN")
    free_disk(0)
    check_disk([look_up("gated/tiny", VLLM_FORMATS).missing])
    hub.is_down = True
    model = look_up("gated/tiny", VLLM_FORMATS)
    assert (model.weights, model.config["num_hidden_layers"]) == ({"model.safetensors": 7}, 2)
    assert model.missing is None


def test_of_a_download_that_was_cut_short_only_the_rest_counts(hub):
    shards = {f"model-0000{n}-of-00002.safetensors": b"abc" for n in (1, 2)}
    hub.models["org/m"] = {"config.json": b"{}", **shards}
    download(Model("org/m", {}, {"model-00001-of-00002.safetensors": 3}))
    assert look_up("org/m", VLLM_FORMATS).missing.size_bytes == 3
    hub.is_down = True
    with pytest.raises(RunError, match=r"^cannot download org/m [^\n]*418[^\n]*$"):
        look_up("org/m", VLLM_FORMATS)


@pytest.mark.parametrize(
    ("name", "token", "cause"),
    [
        ("gated/tiny", "", "is gated: accept its terms"),
        ("gated/tiny", "other", "your token does not open it"),
        ("org/tiny", "stale", "refuses your token"),
        ("org/absent", "", "a private one needs HF_TOKEN"),
        ("not a/model's/name", "", "neither a folder nor a model"),
        ("./missing", "", "there is no model at"),
    ],
)
def test_a_model_that_cannot_be_had_is_the_users_mistake(monkeypatch, name, token, cause):
    monkeypatch.setenv("HF_TOKEN", token)
    with pytest.raises(UserError, match=cause) as refusal:
        look_up(name, VLLM_FORMATS)
    assert not token or token not in str(refusal.value)


def test_a_cache_that_cannot_be_written_is_named(tmp_path):
    (tmp_path / "file").touch()
    model = look_up("org/tiny", VLLM_FORMATS, Source(cache=str(tmp_path / "file" / "models")))
    with pytest.raises(UserError, match=r"cannot write org/tiny to .*models: set --download-dir"):
        check_disk([model.missing])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_folder_is_measured_where_it_lies(tmp_path, encoding):
    (tmp_path / "config.json").write_text(json.dumps(LLAMA_8B), encoding)
    for name in "model.safetensors", "pytorch_model.bin", "optimizer.pt":
        (tmp_path / name).write_bytes(b"abc")
    assert look_up(str(tmp_path), VLLM_FORMATS) == Model(str(tmp_path), LLAMA_8B, {"model.safetensors": 3})


@pytest.mark.parametrize(
    ("config", "flags", "token_bytes"),
    [
        (LLAMA_8B, {}, 131_072),
        ({"text_config": LLAMA_8B}, {}, 131_072),
        (LLAMA_8B, {"--kv-cache-dtype": "fp8"}, 65_536),
        (LLAMA_8B, {"--tensor-parallel-size": "16"}, 16_384),  # Each GPU keeps a whole head.
        (LLAMA_8B | {"layer_types": 16 * ["sliding_attention", "full_attention"]}, {}, 65_536),
        (LLAMA_8B | {"sliding_window": 4096, "use_sliding_window": False}, {}, 131_072),
        (LLAMA_8B | {"sliding_window": 4096}, {}, 0),
        ({"num_hidden_layers": 61, "kv_lora_rank": 512, "qk_rope_head_dim": 64}, {}, 70_272),
        ({"n_layer": 12, "n_head": 12, "n_embd": 768}, {}, 36_864),
        ({"num_hidden_layers": "many", "num_attention_heads": [1], "text_config": 3}, {}, 0),
    ],
)
def test_kv_memory_follows_from_a_models_shape(config, flags, token_bytes):
    assert need_of(Model("m", config, {}), flags | {"--max-model-len": "1k"}).kv_bytes == 1000 * token_bytes


@pytest.mark.parametrize(
    ("config", "flags", "loaded"),
    [
        ({"torch_dtype": "float32"}, {}, 50),
        ({"dtype": "float32"}, {"--dtype": "float32"}, 100),
        ({"dtype": "bfloat16"}, {"--quantization": "bitsandbytes"}, 25),
        ({"dtype": "float32", "quantization_config": {"bits": 4}}, {"--quantization": "gptq"}, 100),
    ],
)
def test_weights_are_counted_as_they_are_loaded(config, flags, loaded):
    assert need_of(Model("m", config, {"w": 100}), flags).weights_bytes == loaded
