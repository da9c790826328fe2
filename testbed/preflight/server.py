"""The checks before `dlb server` becomes vLLM on a GPU."""

import logging
import os
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from servers.gpus import Gpu
from servers.vllm import flag_values
from testbed.errors import RunError, UserError
from testbed.preflight import is_skipped
from testbed.preflight.disk import check_disk
from testbed.preflight.driver import check_gpus
from testbed.preflight.memory import Claim, Flags, check_memory
from testbed.preflight.model import VLLM_FORMATS, GatedModel, Source, look_up

log = logging.getLogger("dlb")


def check_server(name: str, arguments: Sequence[str], program: Path, gpus: Sequence[Gpu]) -> None:
    """vLLM has more sources of models than we know, so one that is not found is left for it to find."""
    if is_skipped():
        return
    flags = flag_values(arguments)
    check_gpus(gpus[:1], program)
    if reason := _why_unknown(flags):
        log.info("The model's size is not checked, as %s", reason)
        return
    source = Source(*(flags.get(flag) or None for flag in ("--revision", "--download-dir", "--hf-token")))
    try:
        model = look_up(name, VLLM_FORMATS, source)
    except GatedModel:
        raise
    except (UserError, RunError) as error:
        log.info("The model's size is not checked: %s", error)
        return
    check_memory(model, [Claim(gpus, flags)])
    check_disk(filter(None, [model.missing]))


def _why_unknown(flags: Flags) -> str | None:
    if not find_spec("huggingface_hub"):
        return "that needs the [testbed] extra"
    if os.environ.get("VLLM_USE_MODELSCOPE", "").lower() in ("1", "true"):
        return "it comes from ModelScope"
    return next((f"{flag} may change it" for flag in ("--load-format", "--config") if flag in flags), None)
