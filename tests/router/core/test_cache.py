"""Keys from bodies, and the index of what each place still caches."""

import json
from random import Random

import pytest

from router.core import messages
from router.core.cache.common import CommonPrefixes
from router.core.cache.index import Index, Lookup
from router.core.cache.mirror import UNKNOWN_TOKENS, Place
from router.core.stored import MAX_RESPONSES_KEPT, Pin, Pins
from router.protocol.body import read_json
from router.protocol.keys import MAX_KEYS, Keys, make_keys

RNG = Random(0)


def words(count):
    return " ".join(f"w{RNG.randrange(1000)}" for _ in range(count))


def parse(body, model="m"):
    read = read_json(json.dumps(body).encode())
    return make_keys(read.prompt, model=model, salt=read.salt, session=read.session), read.tokens


def said(texts):
    return [{"role": ("user", "assistant")[index % 2], "content": text} for index, text in enumerate(texts)]


def marked(texts):
    """As Anthropic's clients send it: in parts, with a cache marker on the last."""
    *earlier, last = said(texts)
    parts = [{"type": "text", "text": last["content"], "cache_control": {"type": "ephemeral"}}]
    return [*earlier, last | {"content": parts}]


FORMS = {
    "chat": lambda system, texts: {"messages": [{"role": "system", "content": system}, *said(texts)]},
    "messages": lambda system, texts: {
        "messages": marked(texts),
        "system": [{"type": "text", "text": system}],
    },
    "responses": lambda system, texts: {"input": said(texts), "instructions": system},
    "text": lambda system, texts: {"prompt": "\n".join([system, *texts])},
    "token ids": lambda system, texts: {
        "prompt": [9000 + int(w[1:]) for w in " ".join([system, *texts]).split()]
    },
}


class Caches:
    def __init__(self, memory_tokens=300_000):
        self.index, self.common, self.memory_tokens = Index(), CommonPrefixes(), memory_tokens

    def send(self, keys, name):
        """What was known of the prompt before it was sent to the server of this name."""
        lookup = Lookup(self.index, keys, self.common, self.memory_tokens, places=6)
        lookup.found = None if lookup.home is None else lookup.home.match(keys)
        self.index.write(0, keys, self.index[Place(name)])
        return lookup


def prompt(name, *lengths):
    """Keys at these lengths. Prompts of one name begin alike."""
    return Keys([(hash((name, tokens)), tokens) for tokens in lengths])


def mirror_of(tokens=0):
    mirror = Index()[Place("s0")]
    mirror.publish(tokens)
    return mirror


def test_a_write_does_not_go_through_all_of_a_burst_that_holds_more_than_fits():
    mirror, burst, passed = mirror_of(1000), [prompt(n, 100, 200) for n in range(3000)], []
    for keys in burst:
        mirror.hold(keys)
        mirror.write(0, keys)
    move_to_end = mirror._stretches.move_to_end
    mirror._stretches.move_to_end = lambda key: (passed.append(key), move_to_end(key))
    mirror.release(burst[0])
    mirror.write(1, burst[0])
    assert 0 < len(passed) < 1000
    for keys in burst[1:]:
        mirror.release(keys)
        mirror.write(1, keys)
    assert mirror.tokens == 1000 and mirror.has_all(burst[-1])


@pytest.mark.parametrize("form", FORMS)
def test_every_turn_of_a_long_conversation_finds_most_of_the_last(form):
    caches, system, texts = Caches(), words(50), [words(80)]
    before = caches.send(parse(FORMS[form](system, texts))[0], "s1").tokens
    for _ in range(120):
        texts += [words(40), words(20)]
        lookup = caches.send(parse(FORMS[form](system, texts))[0], "s1")
        assert lookup.home.place.name == "s1" and 0.75 * before <= lookup.found <= before
        before = lookup.tokens


@pytest.mark.parametrize("form", FORMS)
def test_a_shared_system_prompt_gives_a_new_conversation_no_home(form):
    caches, system = Caches(), words(1000)
    openings = [[words(300)] for _ in range(30)]
    lookups = [caches.send(parse(FORMS[form](system, texts))[0], f"s{n}") for n, texts in enumerate(openings)]
    assert all(lookup.home is None and lookup.common > 900 for lookup in lookups[10:])
    later = caches.send(parse(FORMS[form](system, [*openings[20], words(9), words(9)]))[0], "s0")
    assert later.home.place.name == "s20"
    assert later.worth(later.home) > later.worth(caches.index[Place("cold")]) > 0.5


@pytest.mark.parametrize(
    ("documents", "tokens", "common"), [(1, 6000, True), (50, 6000, False), (1, 200_000, False)]
)
def test_a_prefix_is_common_only_if_every_server_can_afford_it(documents, tokens, common):
    caches, rng = Caches(), Random(0)
    for question in range(1, 400):
        keys = Keys([*prompt(rng.randrange(documents), tokens).chain, (question, tokens + 100)])
        lookup = caches.send(keys, "s0")
    assert bool(lookup.common) == common


@pytest.mark.parametrize(("documents", "duplicated"), [(200, 1), (6, 0)])
def test_a_second_copy_is_waste_unless_its_prefix_brings_enough_traffic(documents, duplicated):
    caches = Caches(memory_tokens=10_000)
    for question in range(1, 400):
        lookup = caches.send(Keys([*prompt(question % documents, 6000).chain, (question, 6001)]), "s0")
    assert lookup.reuse(caches.index[Place("s0")]).duplicated == 0
    cold = lookup.reuse(caches.index[Place("cold")])
    assert (cold.cached, cold.duplicated) == pytest.approx((0, duplicated), abs=0.01)


def test_the_least_recently_used_goes_first_and_from_its_end():
    mirror, prompts = mirror_of(2500), [prompt(n, 500, 1000) for n in range(3)]
    for keys in prompts[0], prompts[1], prompts[0], prompts[2]:
        mirror.write(0, keys)
    assert [mirror.match(keys) for keys in prompts] == [1000, 500, 1000]


def test_what_a_running_request_holds_is_not_evicted():
    mirror, running = mirror_of(2000), prompt(0, 1000)
    mirror.hold(running)
    for name in range(5):
        mirror.write(0, prompt(name, 1000))
    assert (mirror.match(running), mirror.tokens) == (1000, 2000)
    mirror.release(running)
    for name in 5, 6:
        mirror.write(0, prompt(name, 1000))
    assert mirror.match(running) == 0


def test_a_reply_takes_room_and_is_there_for_the_next_turn():
    mirror = mirror_of(10_000)
    mirror.write(0, prompt(0, 1000), reply=300)
    assert (mirror.tokens, mirror.match(prompt(0, 1000, 1500))) == (1300, 1300)


@pytest.mark.parametrize("first_guess", [10_000, UNKNOWN_TOKENS])
def test_a_size_that_is_not_published_is_learned_from_hits(first_guess):
    real, mirror, rng = mirror_of(50_000), mirror_of(), Random(0)
    mirror.size = first_guess
    for _ in range(1000):
        keys = prompt(rng.randrange(100), 1000)
        matched, found = mirror.match(keys), real.match(keys)
        real.write(0, keys), mirror.write(0, keys), mirror.resize(matched, found)
    assert mirror.size == pytest.approx(50_000, rel=0.25)


def test_a_cache_that_never_hits_comes_to_be_worth_nothing():
    caches, keys = Caches(), prompt(0, 5000)
    caches.send(keys, "s0")
    for _ in range(50):
        caches.index[Place("s0")].tally(matched=5000, found=0)
    assert caches.send(keys, "s0").worth(caches.index[Place("s0")]) < 0.02


def test_the_model_and_the_salt_seed_the_chain():
    body = {"prompt": words(500), "session_id": "s"}
    found = [parse(body)[0], parse(body, "other")[0], parse(body | {"cache_salt": "x"})[0]]
    everything = [key for keys in found for key in (keys.session, *(hashed for hashed, _ in keys.chain))]
    assert len(set(everything)) == len(everything)


def test_different_images_give_different_keys_and_little_weight():
    def look(data):
        image = {"type": "image", "source": {"type": "base64", "data": data * 100_000}}
        return parse({"messages": said([[{"type": "tool_result", "content": [image]}]])})

    (first, tokens), (second, _) = look("AA"), look("AB")
    assert tokens < 600 and first.chain[-1] != second.chain[-1]


def test_the_keys_of_any_prompt_fit_in_a_header():
    keys, _ = parse({"messages": said(["x" * 200] * 50_000)})
    assert len(keys.chain) == MAX_KEYS and len(messages.to_header(keys)) <= 2048


def test_distinct_prompts_stay_within_the_bound_and_spare_one_in_use():
    index, used = Index(max_keys=10_000), Keys([(-1, 1)])
    mirrors = [index[Place(name)] for name in "abc"]
    for key in range(200_000):
        index.write(0, Keys([(key, 1)]), mirrors[key % 3])
        if key % 4000 == 0:
            assert len(index.homes) <= len(index) <= 10_100 and (not key or mirrors[0].match(used))
            index.write(0, used, mirrors[0])


def test_a_place_that_has_gone_leaves_nothing_behind():
    index = Index()
    index.write(0, prompt(0, 100), mirror := index[Place("gone")])
    index.keep_only(lambda place: False)
    index.write(0, prompt(1, 100), mirror)
    assert (len(index), index.homes) == (0, {})


def test_stored_responses_are_bounded_and_the_newest_are_kept():
    pins, last = Pins(0), 2 * MAX_RESPONSES_KEPT
    for response in range(1, last + 1):
        pins.put(0, response, Pin("m", "s0"))
    assert pins.get(last - MAX_RESPONSES_KEPT // 2) and not pins.get(last - MAX_RESPONSES_KEPT - 1)
