"""What makes two requests turns of one conversation."""

import json

import pytest

from router.protocol.body import read_json
from router.protocol.conversation import conversation_key

SYSTEM = "You are the assistant of every user. " * 200


def key(body, **dumping):
    read = read_json(json.dumps(body, **dumping).encode())
    return conversation_key(read.prompt, read.session)


def turns(question, count, wrap=lambda text: text):
    """The messages of a conversation's `count`th request."""
    messages = [{"role": "user", "content": wrap(question)}]
    for turn in range(1, count):
        messages += [{"role": "assistant", "content": "Sure."}, {"role": "user", "content": f"And {turn}?"}]
    return messages


def chat(question, count, before=(), after=()):
    return {"messages": [{"role": "system", "content": SYSTEM}, *before, *turns(question, count), *after]}


def anthropic(question, count):
    """Its billing block differs each time, and its cache marker is on the latest message only."""
    billing = {"type": "text", "text": f"x-anthropic-billing-header: {question}{count}"}
    marked = turns(question, count, lambda text: [{"type": "text", "text": text, "cache_control": {}}])
    messages = marked if count == 1 else turns(question, count)
    return {"system": [billing, {"type": "text", "text": SYSTEM}], "messages": messages}


def responses(question, count):
    items = turns(question, count, lambda text: [{"type": "input_text", "text": text}])
    items[1:1] = [{"type": "function_call", "arguments": f"{count}"}]
    return {"instructions": SYSTEM, "input": question if count == 1 else items}


def completion(template, cue):
    def body(question, count):
        said = [{"role": "system", "content": SYSTEM}, *turns(question, count)]
        return {
            "prompt": "".join(template[message["role"]].format(message["content"]) for message in said) + cue
        }

    return body


def templated(pattern, assistant="assistant"):
    roles = {"system": "system", "user": "user", "assistant": assistant}
    return completion(
        {role: pattern.replace("ROLE", name) for role, name in roles.items()},
        pattern.replace("ROLE", assistant).partition("{}")[0],
    )


SHAPES = {
    "chat": chat,
    "a greeting first": lambda *turn: chat(*turn, before=[{"role": "assistant", "content": "Hello!"}]),
    "a shared context first": lambda *turn: chat(*turn, before=[{"role": "user", "content": "<cwd>/</cwd>"}]),
    "a reminder last": lambda *turn: chat(*turn, after=[{"role": "system", "content": "Be brief."}]),
    "tools that change": lambda question, count: chat(question, count) | {"tools": [{"name": f"t{count}"}]},
    "Messages": anthropic,
    "Responses": responses,
    "ChatML": templated("<|im_start|>ROLE\n{}<|im_end|>\n"),
    "Llama 3": templated("<|start_header_id|>ROLE<|end_header_id|>\n\n{}<|eot_id|>"),
    "Gemma": templated("<start_of_turn>ROLE\n{}<end_of_turn>\n", assistant="model"),
    "Mistral": completion({"system": "<s>{}", "user": "[INST] {} [/INST]", "assistant": "{}</s>"}, ""),
    "plain text": completion({"system": "{}", "user": "\nUser: {}", "assistant": "\nAssistant: {}"}, ""),
    "a session, with its history trimmed": lambda question, count: (
        chat(f"{count}", 1) | {"session_id": question}
    ),
}


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_every_turn_has_the_first_ones_key_and_no_other_conversation_does(shape):
    keys = [{key(shape(f"Question {index}", count)) for count in (1, 2, 5, 40)} for index in range(10)]
    assert [len(each) for each in keys] == [1] * 10
    assert len(set.union(*keys)) == 10


def test_the_way_that_json_is_written_does_not_count():
    body = chat("Où est le café?", 2)
    assert key(body) == key(body, ensure_ascii=False, indent=2, sort_keys=True)


@pytest.mark.parametrize(
    "shape",
    [
        lambda own: {"messages": [{"role": "system", "content": own}, *turns("Summarize that.", 1)]},
        lambda own: chat([{"type": "image_url", "image_url": {"url": own}}], 1),
        lambda own: {"prompt": SYSTEM + own},
        lambda own: {"prompt": [1, 2, len(own)]},
        lambda own: {"input": ["same", own]},
    ],
)
def test_requests_that_differ_only_outside_a_users_text_are_told_apart(shape):
    assert key(shape("one")) != key(shape("another"))
