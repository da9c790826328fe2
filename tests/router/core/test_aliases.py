"""Which model a request for an alias gets."""

from collections import Counter
from random import Random

import pytest

from router.core.aliases import behind, listing
from router.core.catalog import Card, NoModels
from router.core.describing import describe
from router.core.exchange import Relay
from router.core.request import Request
from router.core.settings import Override, Settings, Tenant
from router.core.steering import steer
from router.core.stored import Pin
from tests.support.cores import abandon, arrive, gossip, leaf_with, poll, start, with_slots

MODELS = "a", "b", "c", "d", "spare"
CONVERSATIONS = range(2000)


def router_with(seed=0, tenants=None, **endpoints):
    """Each model has one server, of its own name."""
    leaf = leaf_with(0, seed)
    leaf.configure(1, Settings(endpoints=endpoints, tenants=tenants or {}), MODELS)
    for name, server in leaf.members.servers.items():
        leaf.members.on_models(1, server, (Card(name),))
        leaf.members.on_alive(1, server)
    return leaf


def split(*fallback, **weights):
    return Override(split=weights, fallback=fallback)


def reweigh(router, **weights):
    router.configure(1, Settings(endpoints={"x": split(**weights)}), MODELS)


def stop(router, *models):
    for model in models:
        router.members.on_down(1, router.members.servers[model])


def models_at(router, conversations=CONVERSATIONS, **options):
    return [steer(1, router, "x", conversation, **options).model for conversation in conversations]


def test_sides_get_their_shares_also_through_another_alias():
    counts = Counter(models_at(router_with(x=split(a=3, y=1, d=0), y=split(b=0.2, c=0.8)), range(6000)))
    assert {model: count / 6000 for model, count in counts.items()} == pytest.approx(
        {"a": 0.75, "b": 0.05, "c": 0.2}, abs=0.02
    )


def test_routers_with_no_past_agree_and_with_two_sides_move_only_toward_the_one_that_grows():
    before, after = (models_at(router_with(b, x=split(a=100 - b, b=b))) for b in (10, 30))
    assert models_at(router_with(x=split(b=1, a=9))) == before
    assert {*zip(before, after, strict=True)} == {("a", "a"), ("a", "b"), ("b", "b")}


def test_however_weights_move_nobody_leaves_a_side_that_does_not_shrink_at_any_of_a_cells_routers():
    routers, rng, some = [router_with(seed) for seed in range(2)], Random(0), range(300)
    gossip(routers, 2)
    shares, models = {}, []
    for step in range(12):
        weights = {side: rng.choice([0, 1, 1, 2, 5]) for side in "bcd"} | {"a": rng.choice([1, 8])}
        old, shares = shares, {side: weight / sum(weights.values()) for side, weight in weights.items()}
        for router in routers:
            reweigh(router, **weights)
        before, models = models, models_at(routers[step % 2], some)
        left = {was for was, now in zip(before, models, strict=False) if was != now}
        assert all(shares[side] < old[side] for side in left)
        assert all(shares[side] for side in models)
        gossip(routers, 3 + step)


@pytest.mark.parametrize(("old", "new"), [(10, 50), (50, 10)])
def test_nobody_goes_back_and_forth_while_only_one_of_two_routers_has_the_new_weights(old, new):
    routers, some = [router_with(seed, x=split(a=100 - old, b=old)) for seed in range(2)], range(200)
    reweigh(routers[0], a=100 - new, b=new)
    turns = []
    for step in range(4):
        gossip(routers, 2 + step)
        turns.append(models_at(routers[step % 2], some))
    assert turns == [models_at(router_with(x=split(a=100 - new, b=new)), some)] * 4


def test_a_third_side_takes_nobody_from_a_side_whose_share_stays():
    router = router_with(x=split(a=70, b=30))
    before = models_at(router)
    reweigh(router, a=40, b=30, c=30)
    after = models_at(router)
    assert {now for was, now in zip(before, after, strict=True) if was == "b"} == {"b"}
    newcomers = Counter(models_at(router, range(2000, 8000)))
    assert [newcomers[side] / 6000 for side in "abc"] == pytest.approx([0.4, 0.3, 0.3], abs=0.02)


def test_a_router_that_starts_late_can_be_handed_the_sides_that_it_would_not_draw():
    elder, heir = router_with(x=split(a=70, b=30)), router_with(1, x=split(a=40, b=30, c=30))
    models_at(elder)
    reweigh(elder, a=40, b=30, c=30)
    for placed in elder.sides.standing():
        heir.sides.hear(1, placed)
    assert models_at(heir) == models_at(elder) != models_at(router_with(x=split(a=40, b=30, c=30)))


def test_a_side_with_no_server_gives_its_share_to_the_fallbacks_in_turn_and_then_to_the_other_sides():
    router, some = router_with(x=split("unheard-of", "spare", "d", a=1, b=1, c=0)), range(100)
    sides = models_at(router, some)
    for stopped, taker in ("b", "spare"), ("spare", "d"), ("d", "a"):
        stop(router, stopped)
        assert models_at(router, some) == [taker if side == "b" else side for side in sides]
    assert describe(1, router).aliases["x"].problems == [
        "b has no server, so its 50% of x goes to the other sides."
    ]
    stop(router, "a")
    assert "c" not in models_at(router, some)
    assert describe(1, router).aliases["x"].problems == ["No model behind x has a server."]
    with pytest.raises(NoModels):
        models_at(router_with(x=split(nowhere=1)))


def test_a_model_goes_before_its_own_fallback_and_that_before_its_aliases():
    endpoints = {"x": split("spare", a=1, b=1), "a": Override(fallback=("c", "b"))}
    assert behind(endpoints, "x") == ["a", "c", "b", "spare"]


@pytest.mark.parametrize(
    ("allowed", "models"),
    [(["x"], ["a", "b"]), (["x", "spare"], ["a", "spare", "b"]), (["x", "y"], ["a", "c", "b"])],
)
def test_a_tenants_alias_brings_its_sides_but_no_fallback(allowed, models):
    endpoints = {"x": split("spare", "y", a=2, b=1), "y": split(c=1), "a": Override(fallback=("d",))}
    assert behind(endpoints, "x", allowed) == models


@pytest.mark.parametrize("weights", [{"a": 1, "b": 1}, {"a": 1, "b": 0}, {"a": 1}])
def test_a_stored_response_keeps_its_model_whatever_the_weights_and_has_no_fallback(weights):
    router = router_with(tenants={"t": Tenant(models=("x", "spare"))}, x=split("spare", **weights))
    router.note_stored(1, 7, Pin("b", "b", "t", "x"))
    assert router.resolve("", 7, "t") == "b"
    stop(router, "b")
    assert steer(1, router, "x", 0, 7, "t")[2:] == ("b", ())


def test_an_alias_is_listed_with_its_shortest_context_while_it_has_a_model():
    cards = {
        name: Card(name, max_model_len=length) for name, length in {"a": 800, "b": 400, "c": 100}.items()
    }
    endpoints = {"x": split("c", a=9, b=1), "gone": split(d=1), "d": Override(fallback=("c",))}
    listed = listing(endpoints | {"never": split(e=1)}, cards)
    assert {name: listed[name].max_model_len for name in listed.keys() - cards} == {
        "x": 400,
        "gone": 100,
        "d": 100,
    }
    assert [*listing(endpoints, cards, ["x", "gone"])] == ["x"]


def test_a_request_that_waits_goes_to_the_next_model_once_its_servers_have_gone():
    router = with_slots(router_with())
    running, _ = start(router, request=Request("a"))
    waiting, actions = arrive(router, request=Request("a", alias="x", next_models=("gone", "spare")))
    assert not actions
    stop(router, "a")
    poll(router, 1.1)
    assert [action.lease.url for action in actions] == ["spare"]
    abandon(running, 2)
    assert abandon(waiting, 2).request.model == "spare"
    assert not any(server.load.rif for server in router.members.servers.values()) and router.waiting.is_empty


def test_a_fallback_does_not_hide_a_sides_own_errors():
    exchange, _ = start(router_with(), request=Request("a", alias="x", next_models=("spare",)))
    assert isinstance(exchange.failed(1, 500), Relay)
