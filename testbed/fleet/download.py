"""Fetches a model once, in plain view, so that servers do not each do it into their logs."""

import os
from collections.abc import Callable
from pathlib import Path

from testbed.errors import RunError, UserError

_SMALL_FILES = ["*.json", "*.txt", "*.model", "*.jinja", "*.tiktoken"]
_OTHER_FORMATS = ["*/*", "consolidated*"]  # Repositories often hold the same weights again, for other tools.


def download(model: str, say: Callable[[str], None]) -> None:
    if Path(model).exists():
        return
    if model.startswith((".", "/", "~")):
        raise UserError(f"there is no model at {model}")
    os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
    from huggingface_hub import errors, snapshot_download  # It reads that variable as it loads.

    say(f"Fetching {model}, unless it is cached")
    try:
        for weights in "*.safetensors", "pytorch_model*.bin":
            wanted = [*_SMALL_FILES, weights]
            folder = snapshot_download(model, allow_patterns=wanted, ignore_patterns=_OTHER_FORMATS)
            if any(Path(folder).glob(weights)):
                return
    except errors.GatedRepoError:
        raise UserError(f"{model} is gated: accept its terms on Hugging Face, and set HF_TOKEN") from None
    except Exception as error:  # The hub passes on the errors of whichever HTTP library it uses.
        cause = error.__cause__ if isinstance(error, errors.LocalEntryNotFoundError) else error
        refused = isinstance(cause, errors.HfHubHTTPError) and cause.response.status_code in (401, 403, 404)
        if refused or isinstance(cause, errors.HFValidationError):
            raise UserError(
                f"{model!r} is neither a folder nor a model on Hugging Face (a private one needs HF_TOKEN)"
            ) from None
        line = str(cause or error).strip().partition("\n")[0]
        raise RunError(f"cannot download {model} (--engine emulated needs no model): {line}") from error
