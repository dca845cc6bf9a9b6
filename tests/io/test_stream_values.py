"""The checks that only a stream has: docs/values.md, "Streams"."""

import json

import pytest

from cvm_beam.io.fields import Fields
from cvm_beam.io.message_decoder import create_decoder
from tests.io.messages.helpers import decode_payloads

NEVER = 1 << 62


def decode_records(decoder, records):
    """Returns the cause for each unreadable message."""
    return dict(decode_payloads(decoder, [json.dumps(record).encode() for record in records])[2])


@pytest.mark.parametrize(("name", "row_limit"), [("usr", 20), ("visitor", 1000)])
def test_a_field_that_no_message_has_fails(name, row_limit, caplog):
    decoder = create_decoder("json", Fields((name,)))
    for row_count in (1, row_limit - 2):
        assert not decode_records(decoder, [{"user": "ann"}] * row_count)
    assert len(caplog.messages) == 1
    with pytest.raises(ValueError, match=f"no column '{name}'; the columns are: user; none of"):
        decode_records(decoder, [{"user": "ann"}])


def test_a_sparse_or_nullable_field_is_counted():
    sparse = create_decoder("json", Fields(("coupon",)))
    decode_records(sparse, [{"coupon": None}])
    for decoder in (sparse, create_decoder("json", Fields(("coupon",), nullable=("coupon",)))):
        assert not decode_records(decoder, [{"user": "ann"}] * 2000)


def decode_legacy_ids(ids, legacy_ids_before):
    decoder = create_decoder("json", Fields(("id",), "ts", legacy_ids_before=legacy_ids_before))
    return [decode_records(decoder, [{"id": x, "ts": "2026-01-01"}]).get(0) for x in ids]


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ("1039", "1039.0", "mixes spellings"),
        ("ann\t", "ann", "keeps id rule 1"),
        ("True", "TRUE", "keeps id rule 1"),
        ("550E8400-E29B-41D4-A716-446655440000", "550e8400-e29b-41d4-a716-446655440000", "rule 1"),
        ("ann", "NULL", "--null 'NULL'"),
        ("7", "007", "--ids integer"),
    ],
)
def test_permanent_id_rule_1_refuses_ids_that_rule_2_would_merge(first, second, message):
    no_cause, cause = decode_legacy_ids([first, second], NEVER)
    assert no_cause is None and message in cause and "new --group" in cause
    assert decode_legacy_ids([first, second], 2 * 10**15) == [None, None]


def test_permanent_id_rule_1_counts_ids_in_one_spelling():
    assert not any(decode_legacy_ids(["1039.0", "1040.0", "1039.0", "7", "ann\t", "bob"], NEVER))
