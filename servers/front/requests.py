"""Request bodies, and how they become work for an engine.

As in vLLM, a field that nobody knows is ignored. One that vLLM would act on, and these engines cannot,
is refused, so that no experiment runs with a setting that silently did nothing.
"""

from typing import Annotated, Any, TypeVar

import msgspec
from msgspec import Meta

from servers.engine import Engine, Generation, Sampling
from servers.front.errors import ApiError

# Text longer than this for each token of context cannot fit, and is refused before it is tokenized.
_MAX_CHARS_PER_TOKEN = 32

# Each with the values, besides null, that ask for nothing.
_UNSUPPORTED: dict[str, tuple[object, ...]] = {
    **dict.fromkeys(("n", "best_of", "repetition_penalty", "length_penalty"), (1,)),
    **dict.fromkeys(("frequency_penalty", "presence_penalty", "min_p", "min_tokens", "priority"), (0,)),
    **dict.fromkeys(("echo", "use_beam_search", "continue_final_message", "return_token_ids"), (False,)),
    **dict.fromkeys(("tools", "functions", "documents", "bad_words", "stop_token_ids"), ([],)),
    **dict.fromkeys(("logit_bias", "chat_template_kwargs"), ({},)),
    **dict.fromkeys(("allowed_token_ids", "chat_template", "prompt_embeds", "prompt_logprobs"), ()),
    **dict.fromkeys(("structured_outputs", "suffix", "truncate_prompt_tokens"), ()),
    "logprobs": (False,),
    "top_logprobs": (0,),
    "response_format": ({"type": "text"},),
    "tool_choice": ("none", "auto"),
}


class Part(msgspec.Struct):
    type: str
    text: str = ""


class Message(msgspec.Struct):
    role: str
    content: str | list[Part] | None = None


class StreamOptions(msgspec.Struct):
    include_usage: bool | None = None
    continuous_usage_stats: bool | None = None


class Request(msgspec.Struct, kw_only=True):
    model: str | None = None


class DetokenizeRequest(Request, kw_only=True):
    tokens: list[int]


class TokenizeRequest(Request, kw_only=True):
    prompt: str | None = None
    messages: list[Message] | None = None
    add_special_tokens: bool = True
    add_generation_prompt: bool = True


class InferenceRequest(Request, kw_only=True):
    max_tokens: Annotated[int, Meta(ge=1)] | None = None
    temperature: Annotated[float, Meta(ge=0, le=2)] | None = None
    top_p: Annotated[float, Meta(gt=0, le=1)] | None = None
    top_k: Annotated[int, Meta(ge=-1)] | None = None
    seed: Annotated[int, Meta(ge=-(2**63), le=2**63 - 1)] | None = None
    stop: str | list[str] | None = None
    include_stop_str_in_output: bool = False
    skip_special_tokens: bool = True
    ignore_eos: bool = False
    cache_salt: Annotated[str, Meta(min_length=1)] | None = None
    stream: bool | None = None
    stream_options: StreamOptions | None = None

    @property
    def stops(self) -> list[str]:
        return [self.stop] if isinstance(self.stop, str) else self.stop or []


class CompletionRequest(InferenceRequest, kw_only=True):
    prompt: str | list[int | str | list[int]]
    max_tokens: Annotated[int, Meta(ge=1)] | None = 16
    add_special_tokens: bool = True


class ChatRequest(InferenceRequest, kw_only=True):
    messages: Annotated[list[Message], Meta(min_length=1)]
    max_completion_tokens: Annotated[int, Meta(ge=1)] | None = None
    add_generation_prompt: bool = True


Body = TypeVar("Body", bound=Request)


def parse(body: bytes, kind: type[Body], names: tuple[str, ...]) -> Body:
    try:
        fields = msgspec.json.decode(body, type=dict[str, Any])
        request = msgspec.convert(fields, kind, strict=False)
    except (ValueError, RecursionError, msgspec.DecodeError) as error:
        raise ApiError(400, f"Invalid request body: {error}") from None
    if request.model and request.model not in names:
        message = f"The model `{request.model}` does not exist. Valid aliases: {', '.join(names)}."
        raise ApiError(404, message, "model")
    for name in sorted(fields.keys() & _UNSUPPORTED.keys()):
        value = fields[name]
        # To Python 0 is False, but in a completion `logprobs: 0` asks for those of the chosen tokens.
        asks = value not in _UNSUPPORTED[name] or (name == "logprobs" and value is not False)
        if value is not None and asks:
            raise ApiError(400, f"This engine does not support `{name}`. The vllm engine does.", name)
    return request


def plan(request: ChatRequest | CompletionRequest, engine: Engine) -> Generation:
    if request.stream_options and not request.stream:
        raise ApiError(400, "Stream options can only be defined when `stream=True`.", "stream_options")
    if "" in request.stops:
        raise ApiError(400, "stop cannot contain an empty string.", "stop")
    if isinstance(request, ChatRequest):
        prompt = encode_chat(request.messages, request.add_generation_prompt, engine)
        limit = request.max_completion_tokens or request.max_tokens
    else:
        prompt = _encode_prompt(request, engine)
        limit = request.max_tokens
    temperature = 1.0 if request.temperature is None else request.temperature
    return Generation(
        prompt,
        max_tokens=_output_room(len(prompt), limit, engine.max_model_len),
        open_ended=limit is None,
        ignore_eos=request.ignore_eos,
        sampling=Sampling(temperature, request.top_p or 1.0, max(0, request.top_k or 0), request.seed),
        cache_salt=request.cache_salt or "",
        watched=bool(request.stream or request.stops),
    )


def encode_text(text: str, add_special_tokens: bool, engine: Engine) -> list[int]:
    _check_size(len(text), engine)
    return engine.tokenizer.encode(text, add_special_tokens)


def encode_chat(messages: list[Message], add_generation_prompt: bool, engine: Engine) -> list[int]:
    turns = [{"role": message.role, "content": _text_of(message)} for message in messages]
    _check_size(sum(len(turn["role"]) + len(turn["content"]) + 1 for turn in turns), engine)
    try:
        return engine.tokenizer.encode_chat(turns, add_generation_prompt)
    except ValueError as error:
        raise ApiError(400, str(error), "messages") from None


def checked_tokens(tokens: list[int], engine: Engine) -> list[int]:
    _check_size(len(tokens), engine)
    for token in (min(tokens, default=0), max(tokens, default=0)):
        if not 0 <= token < engine.tokenizer.vocabulary_size:
            raise ApiError(400, f"Token id {token} is out of vocabulary")
    return tokens


def _encode_prompt(request: CompletionRequest, engine: Engine) -> list[int]:
    match request.prompt:
        case str(text) | [str(text)]:
            return encode_text(text, request.add_special_tokens, engine)
        case [list(tokens)]:
            return checked_tokens(tokens, engine)
        case items:
            tokens = [item for item in items if isinstance(item, int)]
            if len(tokens) < len(items):
                raise ApiError(400, "This engine takes one prompt in a request.", "prompt")
            return checked_tokens(tokens, engine)


def _text_of(message: Message) -> str:
    if not isinstance(message.content, list):
        return message.content or ""
    for part in message.content:
        if part.type != "text":
            raise ApiError(400, f"This engine takes only text, not `{part.type}` content.", "messages")
    return "\n".join(part.text for part in message.content)


def _check_size(length: int, engine: Engine) -> None:
    if length > engine.max_model_len * _MAX_CHARS_PER_TOKEN:
        raise _too_long(engine.max_model_len, "your prompt is far longer")


def _output_room(prompt_tokens: int, limit: int | None, max_model_len: int) -> int:
    if not prompt_tokens:
        raise ApiError(400, "The prompt cannot be empty.", "prompt")
    if limit and limit > max_model_len:
        message = f"max_tokens={limit} cannot be greater than max_model_len={max_model_len}."
        raise ApiError(400, f"{message} Please request fewer output tokens.", "max_tokens")
    if (room := max_model_len - prompt_tokens) < 1:
        raise _too_long(max_model_len, f"your prompt has {prompt_tokens}, which leaves no room for output")
    return min(limit or room, room)  # As in vLLM, the end of the context cuts a reply short.


def _too_long(max_model_len: int, cause: str) -> ApiError:
    message = f"This model's maximum context length is {max_model_len} tokens. However, {cause}."
    return ApiError(400, message, "input_tokens")
