from collections import Counter
from random import Random

from router.core.messages import Gossip
from router.core.replicas import Replicas


def test_replicas_with_unlike_clocks_take_one_turn_a_slot_between_them():
    rng, turns = Random(0), Counter()
    skews = {Replicas(name): rng.uniform(0, 1e5) for name in "cadb"}
    for sequence in (1, 2):
        for speaker, skew in skews.items():
            gossip = Gossip(cell="x", sender=speaker.id, sequence=sequence, beat_s=speaker.beat_s(skew))
            for listener, own_skew in skews.items():
                listener.accept(own_skew, gossip)
    for slot in range(100):
        taking = [
            r.id for r, skew in skews.items() if r.had_turn(skew + slot / 50, skew + (slot + 1) / 50, 0.02)
        ]
        assert len(taking) == 1
        turns.update(taking)
    assert turns == dict.fromkeys("abcd", 25)


def test_a_late_a_repeated_and_our_own_message_are_ignored_and_a_silent_peer_expires():
    replicas = Replicas("me")
    heard = [("you", 5), ("you", 5), ("you", 4), ("me", 9), ("you", 6)]
    accepted = [replicas.accept(0, Gossip(cell="x", sender=s, sequence=n, beat_s=0)) for s, n in heard]
    assert accepted == [True, False, False, False, True]
    assert (replicas.silent(1.9), replicas.silent(2.1)) == ([], ["you"])
