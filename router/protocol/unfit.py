"""Tells a server's refusal of what it cannot serve from that of a bad request. Only the words differ."""

import re
from enum import Enum

_TOO_LONG = re.compile(
    r"context[ _](length|window|size)|too long|longer than|max_model_len|maximum (model |allowed )?length"
    r"|tokens.{0,40}must (be <=|have less)",
    re.IGNORECASE,
)
_NO_MODEL = re.compile(r"model|adapter|lora", re.IGNORECASE)
_NO_ADAPTER = re.compile(r"(adapter|lora).{0,300}(not|never).{0,20}(loaded|found|exist)", re.IGNORECASE)
_MAX_READ = 1024


class Unfit(Enum):
    CONTEXT = "its context is too short"
    MODEL = "it does not have the model"
    RESPONSE = "it does not hold the stored response"
    KEY = "it does not take the leaf's key"


def why_unfit(status: int, message: str) -> Unfit | None:
    message = message[:_MAX_READ]
    if status in (400, 413, 422) and _TOO_LONG.search(message):
        return Unfit.CONTEXT
    if (status == 404 and _NO_MODEL.search(message)) or (status == 400 and _NO_ADAPTER.search(message)):
        return Unfit.MODEL
    return None
