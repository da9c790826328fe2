from fnmatch import fnmatch

import huggingface_hub
import pytest

from testbed.errors import RunError, UserError
from testbed.fleet.download import download


@pytest.fixture
def hub(tmp_path, monkeypatch):
    """A hub that holds the names in the returned list, and downloads into `tmp_path`."""
    names = []

    def snapshot_download(model, allow_patterns, ignore_patterns):
        if not names:
            raise OSError("the network is down\nTry again.")
        for name in names:
            allowed, ignored = (any(fnmatch(name, p) for p in ps) for ps in (allow_patterns, ignore_patterns))
            if allowed and not ignored:
                (tmp_path / name).touch()
        return tmp_path

    monkeypatch.setattr(huggingface_hub, "snapshot_download", snapshot_download)
    return names


@pytest.mark.parametrize(
    ("wanted", "copies"),
    [
        (["model.safetensors"], ["pytorch_model.bin", "consolidated.safetensors", "onnx/config.json"]),
        (["pytorch_model.bin"], ["tf_model.h5"]),
    ],
)
def test_the_weights_are_fetched_in_one_format(hub, tmp_path, wanted, copies):
    hub += ["config.json", *wanted, *copies]
    download("some/model", print)
    assert {path.name for path in tmp_path.iterdir()} == {"config.json", *wanted}


def test_a_failed_download_is_one_line_and_a_folder_needs_none(hub, tmp_path):
    download(str(tmp_path), print)
    with pytest.raises(RunError, match=r"cannot download some/model .*: the network is down$"):
        download("some/model", print)


@pytest.mark.parametrize("model", ["./missing", "not a/model's/name"])
def test_a_name_that_can_be_no_model_is_the_users_mistake(model):
    with pytest.raises(UserError, match="model"):
        download(model, print)
