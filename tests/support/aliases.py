"""Conversations with an alias called `assistant`, and servers that say which model they were asked for."""

import itertools
import json

from tests.support.rig import CHAT, chat

RESPONSES = "/v1/responses"
MODEL = "x-dlb-model"
SYSTEM = "Be kind. " * 100
_ids = itertools.count()


def assistant(*fallback, **weights):
    return {"assistant": {"split": weights, "fallback": [*fallback]}}


async def backends(rig, *models):
    """A server for each, which holds its own responses as vLLM does."""
    return [await storing(rig, model) for model in models]


async def storing(rig, *models):
    server, held = await rig.backend(models), set()

    async def script(exchange):
        body = json.loads(exchange.body or "{}")
        if body.get("previous_response_id", "") not in {"", *held}:
            return exchange.reply({"error": {"message": "Response with id not found."}}, 404)
        held.add(response_id := f"resp_{next(_ids)}")
        return exchange.reply({"id": response_id, "object": "response", "model": body.get("model")})

    server.script = script
    return server


async def served(rig, body=None, path=CHAT, via=None, **options):
    """The model that the server was asked for, and its response's id."""
    reply = await rig.ask(body or chat(model="assistant"), path, via, **options)
    assert reply.status == 200, reply.data
    told = json.loads(reply.data)
    assert told["model"] == reply.headers[MODEL]
    return told["model"], told["id"]


def turn(conversation, count):
    messages = [{"role": "system", "content": SYSTEM}, {"role": "user", "content": f"#{conversation}"}]
    messages += [{"role": "assistant", "content": "Yes."}, {"role": "user", "content": "And?"}] * count
    return {"model": "assistant", "messages": messages}


def following(response_id):
    return {"model": "assistant", "input": "And?", "previous_response_id": response_id}
