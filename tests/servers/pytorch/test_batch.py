"""The batch against transformers' own forward pass, on tiny models with random weights."""

import random

import pytest
import torch
import transformers

from servers.engine import Generation, Sampling
from servers.pytorch import engine
from servers.pytorch.batch import Batch
from servers.pytorch.model import PackedModel, sample
from servers.settings import Settings, StartError

pytestmark = pytest.mark.torch

SMALL = {"vocab_size": 200, "bos_token_id": 0, "eos_token_id": 0, "initializer_range": 0.2}
SHAPE = SMALL | {
    "hidden_size": 32,
    "intermediate_size": 64,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
}
MODELS = {
    "llama": SHAPE,
    "qwen3": SHAPE | {"head_dim": 16},
    "mistral": SHAPE | {"sliding_window": 12},
    "gpt2": SMALL | {"n_embd": 32, "n_layer": 2, "n_head": 4},
    "lfm2": SHAPE | {"layer_types": ["conv", "full_attention"]},
}


@pytest.fixture(autouse=True)
def one_thread():
    torch.set_num_threads(1)


def save(kind, folder):
    torch.manual_seed(0)
    config = transformers.AutoConfig.for_model(kind, **MODELS[kind])
    model = transformers.AutoModelForCausalLM.from_config(config).eval()
    model.save_pretrained(folder)
    return model


def greedy(prompt, max_tokens=8):
    return Generation(prompt, max_tokens, ignore_eos=True, sampling=Sampling(temperature=0))


@pytest.mark.parametrize("kind", ["llama", "qwen3", "mistral", "gpt2"])
def test_batching_chunking_and_caching_do_not_change_the_output(kind, tmp_path):
    reference, rng = save(kind, tmp_path), random.Random(0)
    shared = rng.choices(range(200), k=40)
    generations = [greedy(shared + rng.choices(range(200), k=length)) for length in (3, 30, 0, 250, 9)]
    batch = Batch(PackedModel(str(tmp_path), "cpu"), max_num_seqs=3, step_tokens=24, cache_tokens=160)
    batch.waiting += generations
    most_at_once = 0
    while batch.waiting or batch.running:
        tokens = batch.step()
        most_at_once = max(most_at_once, len(tokens))
        for token in tokens:
            token.generation.output.append(token.id)
            token.generation.cached_tokens = token.cached_tokens
    assert most_at_once == 3
    assert [generation.cached_tokens for generation in generations] == [0, 0, 32, 32, 32]
    for generation in generations:
        logits = reference(torch.tensor([generation.prompt + generation.output])).logits
        assert generation.output == logits[0, -9:-1].argmax(1).tolist()


@pytest.mark.parametrize(
    ("kind", "cause"), [("lfm2", "cannot run Lfm2ForCausalLM: use --engine vllm"), (None, "cannot load")]
)
def test_a_model_that_cannot_be_run_is_refused_in_one_line(kind, cause, tmp_path):
    if kind:
        save(kind, tmp_path)
    with pytest.raises(StartError, match=cause) as refusal:
        engine.TorchEngine(Settings(model=str(tmp_path), device="cpu"))
    assert "\n" not in str(refusal.value)


async def test_a_failed_step_fails_its_requests_and_the_engine_goes_on(tmp_path, monkeypatch):
    save("llama", tmp_path)
    monkeypatch.setattr(engine, "ModelTokenizer", lambda *_: None)
    running = engine.TorchEngine(Settings(model=str(tmp_path), device="cpu"))
    out_of_vocabulary, sound = greedy([999]), greedy([1], max_tokens=1)
    try:
        for generation in (out_of_vocabulary, sound):
            running.submit(generation)
            await generation.progress.wait()
    finally:
        running.close()
    assert (out_of_vocabulary.error, sound.finish_reason) == ("The engine failed: IndexError", "length")


@pytest.mark.parametrize(
    ("sampling", "shares"),
    [
        (Sampling(), [0.1, 0.6, 0.3]),
        (Sampling(temperature=0.5), [1 / 46, 36 / 46, 9 / 46]),
        (Sampling(top_p=0.8), [0, 2 / 3, 1 / 3]),
        (Sampling(top_p=1e-9), [0, 1, 0]),
        (Sampling(top_k=2), [0, 2 / 3, 1 / 3]),
    ],
)
def test_tokens_are_drawn_with_the_chances_asked_for(sampling, shares):
    logits, generator = torch.tensor([0.1, 0.6, 0.3]).log(), torch.Generator().manual_seed(0)
    draws = [sample(logits, sampling, generator) for _ in range(2_000)]
    assert [draws.count(token) / len(draws) for token in range(3)] == pytest.approx(shares, abs=0.03)
