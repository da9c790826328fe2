"""Profiles from a table of measurements, which here the model itself has made."""

from dataclasses import replace

import pytest

from servers.timing import COSTS
from testbed.errors import UserError
from testbed.hardware import catalog
from testbed.hardware.fitting import ClosedLoop
from testbed.hardware.measurements import ROUNDS, read_measurements
from testbed.hardware.profile import load_profile
from testbed.hardware.shapes import Deployment

DEPLOYMENT = Deployment("qwen/qwen3-32b", "bf16", "h100_sxm", 2)
SHAPE = DEPLOYMENT.arithmetic()
TRUE = replace(SHAPE, base_s=0.02, decode_token_s=4e-5, prompt_token_s=7e-5, context_token_s=6e-8)
HEADER = "model,gpu,gpus,precision,vllm,input_tokens,output_tokens,concurrency,ttft_ms,tpot_ms"


def table(timing, model="Qwen/Qwen3-32B", release="1", slowness=1.0):
    for clients in 2, 12:
        for prompt, output in (1_024, 32), (1_024, 256), (16_384, 32), (16_384, 256):
            whole_s, decoding_s = ClosedLoop(clients, prompt, output, ROUNDS).mean_times_s(timing)
            times_ms = 1e3 * (whole_s - decoding_s), 1e3 * decoding_s / (output - 1) * slowness**output
            figures = f"{prompt},{output},{clients},{times_ms[0]:.1f},{times_ms[1]:.3f}"
            yield f"{model},h100_sxm,2,bf16,{release},{figures}"


def test_the_shape_gives_the_cost_of_attention_and_the_size_of_memory():
    assert SHAPE.attention_pair_s == pytest.approx(4 * 64 * 64 * 128 / 2 / 989e12)
    assert SHAPE.cache_tokens == pytest.approx(300_000, rel=0.01)
    assert DEPLOYMENT._replace(gpus=4).arithmetic().cache_tokens == pytest.approx(850_000, rel=0.01)


@pytest.mark.parametrize("memory_tokens", [160_000, 300_000], ids=["measured full", "never full"])
def test_the_fit_recovers_the_costs_and_the_memory(tmp_path, memory_tokens):
    (tmp_path / "t.csv").write_text("\n".join([HEADER, *table(TRUE.with_memory(memory_tokens))]))
    found = catalog.fit_deployment(DEPLOYMENT, read_measurements(tmp_path / "t.csv")[DEPLOYMENT])
    assert [getattr(found, c) for c in COSTS] == pytest.approx([getattr(TRUE, c) for c in COSTS], rel=0.02)
    assert found.cache_tokens == pytest.approx(memory_tokens, rel=0.05)


def test_only_what_fits_well_is_written_and_the_rest_is_explained(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(catalog, "_MEMORY_FACTORS", [])
    older = [*table(TRUE.faster(0.5), release="0")][:3]
    erratic = [row.replace(",2,bf16", ",4,bf16") for row in table(TRUE, slowness=1.01)]
    (tmp_path / "t.csv").write_text(
        "\n".join([HEADER, *older, *table(TRUE), *erratic, *table(TRUE, "new/model")])
    )
    catalog.main(tmp_path / "t.csv", "Us", tmp_path / "out")
    (written,) = (tmp_path / "out").iterdir()
    profile, said = load_profile(str(written)), capsys.readouterr().out
    assert (written.name, profile.source, profile.error.measurements) == ("qwen3-32b-2xh100.yaml", "Us", 8)
    assert profile.step.base_ms == pytest.approx(20, rel=0.01) and profile.error.worst < 0.01
    assert (
        "on 4 x h100_sxm: its error is" in said and "its model is not in testbed/hardware/shapes.py" in said
    )


def test_a_table_as_a_spreadsheet_saves_it_reads_the_same_and_a_bad_cell_is_named(tmp_path):
    rows = [*table(TRUE)]
    saved = [row.replace(",", ";").replace(".", ",") for row in reversed(rows)]
    (tmp_path / "clean.csv").write_text("\n".join([HEADER, *rows]))
    (tmp_path / "saved.csv").write_text(
        "\r\n".join(["Results", HEADER.upper().replace(",", ";"), "", *saved])
    )
    assert read_measurements(tmp_path / "saved.csv") == read_measurements(tmp_path / "clean.csv")
    (tmp_path / "bad.csv").write_text("\n".join([HEADER, rows[0], rows[1].replace(",256,", ",0,")]))
    with pytest.raises(UserError, match="line 3: output_tokens '0' is not a number above 0"):
        read_measurements(tmp_path / "bad.csv")
