"""A model's files, in a folder or on Hugging Face. Looking fetches only its `config.json`."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from fnmatch import fnmatch
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from loadgen.text import printable
from testbed.errors import RunError, UserError
from testbed.preflight.disk import Download

# A repository often holds its weights several times over. An engine loads the first of these that it finds.
TORCH_FORMATS = ("*.safetensors", "pytorch_model*.bin")
VLLM_FORMATS = ("consolidated*.safetensors", *TORCH_FORMATS)

_CONFIG = "config.json"
_SMALL_FILES = ["*.json", "*.txt", "*.model", "*.model.v*", "*.jinja", "*.tiktoken"]
_TIMEOUT_S = 20


class GatedModel(UserError):
    pass


@dataclass(frozen=True)
class Model:
    name: str
    config: Mapping[str, Any]  # Empty if it has none.
    weights: Mapping[str, int]  # The size of each file, in bytes.
    missing: Download | None = None  # What is not on the disk yet.


@dataclass(frozen=True)
class Source:
    """Where a model comes from, if not from the hub's defaults."""

    revision: str | None = None
    cache: str | None = None
    token: str | None = None


def look_up(name: str, formats: Sequence[str], source: Source = Source()) -> Model:
    """Raises UserError if the model cannot be had, and RunError if the hub cannot be asked."""
    if os.path.exists(name):  # noqa: PTH110 (never raises)
        return _in_folder(name, Path(name), formats)
    if name.startswith((".", "/", "~")):
        raise UserError(f"there is no model at {name}")
    try:
        with _explaining(name, source.token):
            return _on_hub(name, formats, source)
    except (UserError, RunError):
        if cached := _cached(name, formats, source):  # As the engines do, when the hub will not answer.
            return cached
        raise


def download(model: Model) -> None:
    """Once, and in plain view, so that servers do not each do it into their logs."""
    with _explaining(model.name, None):
        from huggingface_hub import snapshot_download

        snapshot_download(model.name, allow_patterns=[*_SMALL_FILES, *model.weights], ignore_patterns="*/*")


def _on_hub(name: str, formats: Sequence[str], source: Source) -> Model:
    import huggingface_hub as hub

    listing = hub.model_info(name, revision=source.revision, token=source.token, timeout=_TIMEOUT_S)
    files, commit = [file.rfilename for file in listing.siblings or ()], listing.sha
    cache = source.cache or hub.constants.HF_HUB_CACHE

    def size_and_missing_bytes(file: str) -> tuple[int, int]:
        if isinstance(path := hub.try_to_load_from_cache(name, file, cache, commit), str):
            return Path(path).stat().st_size, 0
        # Anyone may list a gated model. Only asking for a file tells whether the token opens it.
        url = hub.hf_hub_url(name, file, revision=commit)
        size = hub.get_hf_file_metadata(url, token=source.token, timeout=_TIMEOUT_S).size or 0
        return size, size

    weights = _weights_among(files, formats)
    with ThreadPoolExecutor(8) as threads:
        sizes = dict(zip(weights, threads.map(size_and_missing_bytes, weights), strict=True))
    setting = "--download-dir" if source.cache else "HF_HUB_CACHE"
    missing = Download(name, sum(missing for _, missing in sizes.values()), Path(cache), setting)
    config = _CONFIG in files and _fetch_config(name, commit, cache, source.token)
    return Model(name, config or {}, {file: size for file, (size, _) in sizes.items()}, missing)


def _fetch_config(name: str, commit: str | None, cache: str, token: str | None) -> Mapping[str, Any]:
    """It is kept out of the cache, whose disk has not been checked yet."""
    import huggingface_hub as hub

    if isinstance(path := hub.try_to_load_from_cache(name, _CONFIG, cache, commit), str):
        return _config(Path(path).read_bytes())
    with TemporaryDirectory() as scratch:
        path = hub.hf_hub_download(name, _CONFIG, revision=commit, cache_dir=scratch, token=token)
        return _config(Path(path).read_bytes())


def _cached(name: str, formats: Sequence[str], source: Source) -> Model | None:
    import huggingface_hub as hub

    try:
        config = hub.try_to_load_from_cache(name, _CONFIG, source.cache, source.revision)
    except (OSError, ValueError):
        return None
    model = _in_folder(name, Path(config).parent, formats) if isinstance(config, str) else None
    return model if model and model.weights and _is_whole(model) else None


def _is_whole(model: Model) -> bool:
    """A shard's name says how many there are, as in model-00001-of-00004.safetensors."""
    _, is_shard, count = Path(next(iter(model.weights))).stem.rpartition("-of-")
    return not (is_shard and count.isdecimal()) or len(model.weights) >= int(count)


def _in_folder(name: str, folder: Path, formats: Sequence[str]) -> Model:
    try:
        if folder.is_file():  # As a GGUF is.
            return Model(name, {}, {folder.name: folder.stat().st_size})
        sizes = {file.name: file.stat().st_size for file in folder.iterdir() if file.is_file()}
        config = _config((folder / _CONFIG).read_bytes()) if _CONFIG in sizes else {}
    except OSError as error:
        raise UserError(f"cannot read the model at {folder}: {error.strerror}") from None
    return Model(name, config, {file: sizes[file] for file in _weights_among([*sizes], formats)})


def _weights_among(files: Sequence[str], formats: Sequence[str]) -> list[str]:
    for pattern in formats:
        own = (
            file for file in files if file.startswith("consolidated") == pattern.startswith("consolidated")
        )
        if found := [file for file in own if "/" not in file and fnmatch(file, pattern)]:
            return found
    return []


def _config(content: bytes) -> Mapping[str, Any]:
    """One that cannot be read is left for the engine to refuse."""
    try:
        config = json.loads(content)
    except (ValueError, RecursionError):
        return {}
    return config if isinstance(config, dict) else {}


@contextmanager
def _explaining(name: str, token: str | None) -> Iterator[None]:
    os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
    from huggingface_hub import constants, errors, get_token  # It reads that variable as it loads.

    try:
        yield
    except errors.GatedRepoError:
        terms = f"accept its terms at {constants.ENDPOINT}/{name}"
        if token or get_token():
            raise GatedModel(
                f"{name} is gated, and your token does not open it: {terms} with the token's account, "
                "or set HF_TOKEN to one that may read gated models"
            ) from None
        raise GatedModel(f"{name} is gated: {terms}, and set HF_TOKEN") from None
    except Exception as error:  # The hub passes on the errors of whichever HTTP library it uses.
        cause = error.__cause__ if isinstance(error, errors.LocalEntryNotFoundError) else error
        status = cause.response.status_code if isinstance(cause, errors.HfHubHTTPError) else None
        if status == 401 and "Invalid credentials" in str(cause):
            raise UserError(
                f"Hugging Face refuses your token for {name}: set HF_TOKEN to a valid one"
            ) from None
        if status in (401, 403, 404) or isinstance(cause, errors.HFValidationError):
            raise UserError(
                f"{name!r} is neither a folder nor a model on Hugging Face (a private one needs HF_TOKEN)"
            ) from None
        line = printable(str(cause or error).strip().partition("\n")[0])
        raise RunError(f"cannot download {name} (--engine emulated needs no model): {line}") from error
