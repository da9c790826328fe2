from hypothesis import given, settings
from hypothesis import strategies as st

from servers.words import WordTokenizer

tokenizer = WordTokenizer()
texts = st.text() | st.text("abzAZ 09.\n")
seeded = settings(derandomize=True, database=None, deadline=None)


def test_a_short_word_is_one_token():
    assert len(tokenizer.encode("The quick brown fox jumps over a lazy elephant")) == 9


@seeded
@given(texts)
def test_any_text_decodes_to_itself(text):
    tokens = tokenizer.encode(text)
    assert tokenizer.decode(tokens) == text
    assert all(0 <= token < tokenizer.vocabulary_size <= 2**53 for token in tokens)


@seeded
@given(texts, texts)
def test_more_text_changes_only_the_last_token(text, more):
    settled = tokenizer.encode(text)[:-1]
    assert tokenizer.encode(text + more)[: len(settled)] == settled


def test_any_id_decodes_to_text_that_can_be_sent():
    assert tokenizer.decode([0, 0xD800, 0x110000, 0x110002, tokenizer.vocabulary_size - 1]).encode()
