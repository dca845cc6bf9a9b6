"""JSON and text messages, with their keys and headers."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cvm_beam.io.errors import InputError
from cvm_beam.io.fields import Fields
from cvm_beam.io.message_decoder import create_decoder
from cvm_beam.kafka.messages import Messages, Partition
from cvm_beam.kafka.options import create_options
from cvm_beam.kafka.reading.delivery import create_batch, create_envelopes
from cvm_beam.kafka.reading.window_bounds import WindowBounds
from cvm_beam.windows.kinds import Regular
from tests.closed_port import CLOSED
from tests.io.messages.helpers import (
    MICROS,
    SECONDS,
    create_record_schema,
    decode_payloads,
    decode_rows,
)

USER = Fields(("user",))


def test_a_bad_message_does_not_affect_the_others():
    payloads = [
        b"null",
        b'{"user":"a","ts":1700000000}\n',
        None,
        b"",
        b'{"user":"b"',
        b'{\n "User": 7,\n "ts": [2023, 11, 14, 22, 13, 20]\n}',
        b'{"user":"\xff","ts":1700000000}',
        b'{"user":"d"}',
        b'{"user":"e","ts":"01/02/2010"}',
    ]
    rows, causes = decode_rows(create_decoder("json", Fields(("user",), "ts")), payloads)
    assert rows == [(1, "a", MICROS), (5, "7", MICROS)]
    assert list(causes) == [0, 3, 4, 6, 7, 8]
    assert "UTF-8" in causes[6] and "missing" in causes[7] and "--time-format" in causes[8]


@pytest.mark.parametrize("payloads", [[], [None], [b""]])
@pytest.mark.parametrize("schema", [None, create_record_schema("E", user="string", ts="long")])
def test_empty_batch_keeps_schema(schema, payloads):
    decoder = create_decoder("avro" if schema else "json", Fields(("user",), "ts"), schema)
    table = decode_payloads(decoder, payloads).table
    assert not len(table)
    assert list(map(str, table.schema.types)) == ["string", "timestamp[us, tz=UTC]"]


def test_a_name_that_no_message_has_is_an_error_once_the_input_is_complete(caplog):
    decoder = create_decoder("json", Fields(("usr", "page")))
    for _ in range(2):
        decode_payloads(decoder, [b'{"user":"a","page":null}'])
    [warning] = caplog.messages
    assert "no column 'usr'; the columns are: page, user" in warning
    assert decoder.validate() == []
    with pytest.raises(InputError, match="no column 'usr'; the columns are: page, user"):
        decoder.validate(is_complete=True)
    decode_payloads(decoder, [b'{"usr":"a"}'])
    assert decoder.validate(is_complete=True) == []


def test_text_payloads_are_decoded():
    decoder = create_decoder("text", Fields(("value",)))
    rows, causes = decode_rows(decoder, [b"007", b"a\xff", None, b""])
    assert (rows, causes) == ([(0, "007"), (3, None)], {1: "the text is not UTF-8 at byte 2"})
    with pytest.raises(InputError, match="no column 'user'; the columns are: value"):
        create_decoder("text", USER)


def test_a_bad_event_does_not_affect_the_others_in_its_array():
    messages = [
        b' [ {"user": "\xc3\xa9,]"} , 7, {"user": {}},\n{"user": "b"} ]\n',
        b"[]",
        b'[{"user": "c"}',
        b'[{"user": "c"}] x',
        b'[{"user": "c"},]',
        b"[" * 100_000,
        b'[{"user": "d"}]',
    ]
    rows, causes = decode_rows(create_decoder("json", USER), messages)
    assert rows == [(0, "é,]"), (0, "b"), (6, "d")]
    assert list(causes) == [0, 2, 3, 4, 5] and causes[0] == "event 2 of 4: not a JSON object: '7'"


EVENTS = st.fixed_dictionaries(
    {"user": st.text('a"\\[],{}é', max_size=3) | st.integers(0, 9)},
    optional={"tags": st.lists(st.sampled_from("xy]"), max_size=2)},
)


@pytest.mark.extended
@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.tuples(EVENTS | st.lists(EVENTS, max_size=3), st.booleans()), max_size=5))
def test_arrays_give_the_rows_of_their_events(sent):
    decoder = create_decoder("json", Fields(("user", "tags[]", "@key")))
    payloads = [bytes(5 * framed) + json.dumps(value).encode() for value, framed in sent]
    assert decode_rows(decoder, payloads, [b"k%d" % at for at in range(len(sent))]) == (
        [
            (at, str(event["user"]) or None, tag, f"k{at}")
            for at, (value, _) in enumerate(sent)
            for event in (value if isinstance(value, list) else [value])
            for tag in event.get("tags") or [None]
        ],
        {},
    )


@pytest.mark.parametrize(
    ("message", "users", "cause"),
    [
        (b'{"user":"a"}\n{"user":"b"}\r\n\r\n{"user":"c"}\n', "abc", None),
        (b'\xef\xbb\xbf{"user":"a"}{"user":"b"} {"user":"c"}', "abc", None),
        (b'{\n "user": "a"\n}\n{\n "user": "b"\n}', "ab", None),
        (b'{"x": "}{",\n"user": "a", "y": [\n{"user": "inner"}\n]}', "a", None),
        (b'{"user":"a"}\n{"user":\n7\n{"user":"b"}', "ab", "event 2 of 4: not valid JSON"),
        (b'oops\n{"user":"a"}\n{"user":"b"}', "ab", "event 1 of 3: not valid JSON"),
        (b'{"y": [\n{"user": "inner"}\n', "", "not valid JSON"),
        (b'{"user":"a"}\n{"y": [\n  {"user": "inner"}\n', "a", "event 2 of 2: not valid JSON"),
    ],
)
def test_several_json_lines_in_one_message(message, users, cause):
    rows, causes = decode_rows(
        create_decoder("json", USER), [b'{"user":"y"}\n', message, b'{"user":"z"}']
    )
    assert rows == [(0, "y"), *((1, user) for user in users), (2, "z")]
    assert causes[1].startswith(cause) if cause else not causes
    by_registry = create_decoder("json", USER, schema_registry=f"http://{CLOSED}")
    rows, causes = decode_rows(by_registry, [message])
    assert rows == [(0, user) for user in users] and bool(causes) == bool(cause)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(
    st.lists(EVENTS, min_size=1, max_size=4),
    st.sampled_from(["\n", "\r\n", "", " "]),
    st.booleans(),
)
def test_a_message_of_lines_gives_the_rows_of_its_events(events, between, pretty):
    message = between.join(json.dumps(each, indent=1 if pretty else None) for each in events)
    expected = [(0, str(event["user"]) or None) for event in events]
    assert decode_rows(create_decoder("json", USER), [message.encode()]) == (expected, {})


def test_keys_and_headers(caplog):
    keys, payloads = [b"ann", b"\0\xff", None], [b"\xde\xad", None, b""]
    headers = [[("app", b"x"), ("app", b"web"), ("at", b"%d" % SECONDS)]] * 2 + [[]]
    decoder = create_decoder("json", Fields(("@key", "@header.app", "@header.ap"), "@header.at"))
    rows, causes = decode_rows(decoder, payloads, keys, headers)
    assert rows == [(0, "ann", "web", None, MICROS), (1, "0x00ff", "web", None, MICROS)]
    assert list(causes) == [2] and "no column '@header.ap'" in caplog.text

    decoder = create_decoder("json", Fields(("@key", "@timestamp", "tags[]")))
    payloads = [None, b'{"@key": [], "@timestamp": "t", "tags": []}']
    assert decode_rows(decoder, payloads, keys[1::-1]) == ([(1, "ann", "t", None)], {})
    decoder = create_decoder("text", Fields(("value", "@key")))
    assert decode_rows(decoder, [None, b"v"], keys[1::-1]) == ([(1, "v", "ann")], {})


@pytest.mark.parametrize("time_column", [None, "ts"])
def test_a_message_of_several_events_is_one_record_and_one_dead_letter(time_column):
    times = [SECONDS + 1, SECONDS, 2 * SECONDS, 2 * SECONDS]
    values = [json.dumps([{"user": "a", "ts": ts} for ts in times]).encode(), b"[]", None]
    messages = Messages.create(
        Partition("t", 0), [5, 6, 7], [9] * 3, [None] * 3, values, [None] * 3
    )
    fields, bounds = Fields(("user",), "ts"), WindowBounds(Regular.from_durations(10**6, 10**6))
    options = create_options("127.0.0.1:1", "t", fields, bounds, None, time_column is not None)
    decoded = decode_payloads(options.create_decoder(), values, create_envelopes(messages))
    batch = create_batch(messages, decoded, options.with_outputs(True, False))
    assert [letter.offset for letter in batch.report_uncounted()[0]] == [5]
    if time_column is None:
        timed = [(record.offset, time) for record, time in batch.to_records()]
        assert timed == [(5, MICROS + 10**6), (6, 9000), (7, 9000)]
    else:
        assert (batch.rows.tolist(), len(batch.table)) == ([0, 0], 2)


def test_binary_integer_keys_stay_distinct():
    keys = [number.to_bytes(8, "big") for number in range(300)]
    for some in (keys[:128], keys):
        rows, _ = decode_rows(create_decoder("json", Fields(("@key",))), [None] * len(some), some)
        assert len({key for _, key in rows}) == len(some)
