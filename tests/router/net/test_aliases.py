"""Aliases, canaries and fallback, through `dlb route` and through a root and a leaf."""

import json
from collections import Counter

from tests.support.rig import chat

CANARY = {"assistant": {"split": {"v1": 90, "v2": 10}, "fallback": ["small"]}}


async def three_models(rig, tiers, endpoints=CANARY, **settings):
    servers = {name: await rig.backend([name]) for name in ("v1", "v2", "small")}
    await rig.before([*servers.values()], tiers, endpoints=endpoints, **settings)
    return servers


async def test_a_split_sends_each_side_its_share_under_its_own_name(rig, tiers):
    servers = await three_models(rig, tiers)
    for index in range(100):
        assert (await rig.ask(chat(f"Question {index}", model="assistant"))).status == 200
    seen = Counter((name, json.loads(r.body)["model"]) for name, s in servers.items() for r in s.requests)
    assert seen.keys() == {("v1", "v1"), ("v2", "v2")} and 3 <= seen["v2", "v2"] <= 20
