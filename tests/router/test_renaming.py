"""Only the model's name changes."""

import json
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from router.protocol.body import read_form, read_json
from router.protocol.renaming import with_model

# `@` is where the name is.
BODIES = {
    "odd spacing and numbers": b'\r\n { "n" : 1.0E0 ,\t"model"\n:\n@ , "seed": 12345678901234567890123 }\n',
    "a nested model": b'{"x": {"model": "old"}, "y": [{"model":"old"}], "model": @, "z": {"model": "old"}}',
    "a quoted one": rb'{"prompt": "{\"model\": \"old\"} \\", "model": @, "user": "old"}',
    "a repeated key, whose last counts": b'{"model": "other", "model": "old", "model": @}',
    "an escaped key": rb'{"mod\u0065l": @}',
    "what only Python reads": rb'{"a": NaN, "b": -Infinity, "prompt": "\ud83d NaN, ", "model": @, "c": NaN}',
    "a byte-order mark": b'\xef\xbb\xbf{"model": @}',
    "bytes that are not UTF-8": b'{"prompt": "\xff\xfe", "model": @}',
}


@pytest.mark.parametrize("old", [b'"old"', rb'"\u006fld"', b"null", b'""'])
@pytest.mark.parametrize("body", BODIES.values(), ids=BODIES)
def test_every_other_byte_of_json_stays(body, old):
    assert with_model(body.replace(b"@", old), "org/new") == body.replace(b"@", b'"org/new"')


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_a_wide_encoding_stays(encoding, mark):
    text = mark + '{"prompt": "é😀", "model": "old"}'
    assert with_model(text.encode(encoding), "new") == text.replace("old", "new").encode(encoding)


def test_a_body_with_no_model_gains_one_and_an_empty_one_stays_empty():
    assert with_model(b' {"x": {"model": 1}}', "new") == b' {"model":"new","x": {"model": 1}}'
    assert with_model(b"{ }", "new") == b'{"model":"new" }'
    assert with_model(b"", "new") == b""


_VALUES = st.recursive(
    st.sampled_from(["model", "old", '"model": "old"', "\r\n--x\r\n", None, 1.5]) | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["model", "x"]), inner),
    max_leaves=6,
)


@given(
    st.dictionaries(st.sampled_from(["a", "model", "z"]), _VALUES),
    st.text(min_size=1, max_size=5),
    st.booleans(),
)
def test_a_server_reads_the_same_body_with_the_new_name(body, name, as_ascii):
    renamed = with_model(json.dumps(body, ensure_ascii=as_ascii).encode(), name)
    assert json.loads(renamed) == body | {"model": name}
    assert read_json(renamed).model == name


@pytest.mark.parametrize("preamble", [b"", b"This is a form.\r\n"])
def test_in_a_form_only_the_fields_change_and_not_a_file_that_looks_like_one(preamble):
    field = b'Content-Disposition: form-data; name="model"\r\n\r\n%b\r\n'
    file = b'Content-Disposition: form-data; name="file"; filename="model"\r\n\r\n\x00\xff' + field % b"old"

    def form(name):
        return preamble + b"--cut\r\n%b--cut\r\n%b--cut\r\n%b--cut--\r\n" % (field % name, file, field % name)

    assert with_model(form(b"old"), "newer") == form(b"newer")
    assert read_form(form(b"newer")).model == "newer"


def test_a_big_body_is_copied_once_and_not_at_all_for_the_name_that_it_has():
    body = json.dumps({"prompt": "x" * 2**22, "model": "old"}).encode()
    assert with_model(body, "old") is body
    tracemalloc.start()
    try:
        with_model(body, "new")
        assert tracemalloc.get_traced_memory()[1] < 1.1 * len(body)
    finally:
        tracemalloc.stop()
