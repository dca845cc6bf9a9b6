import pyarrow as pa
import pytest

from cvm_beam import Query, count
from cvm_beam.query import get_plan

NAMES = "user", "device.id", "first name", "a, where", "somewhere", "a", "b", "page"
EVENTS = pa.table({name: ["2"] for name in NAMES})


@pytest.mark.parametrize(
    ("text", "definition"),
    [
        ("user", "user"),
        ("user,device.id", "user, device.id"),
        ("first name WHERE a='x where y'", "\"first name\" where a = 'x where y'"),
        ('"a, where"where(b>1)', '"a, where" where ( b > 1 )'),
        ("somewhere", "somewhere"),
    ],
)
def test_measure_parses_columns_and_condition(text, definition):
    for measures in ({"m": text}, [f"m={text}"]):
        [row] = count(EVENTS, Query(measures=measures, keep_sketch=True)).to_pylist()
        assert (row["measure"], row["measure_definition"]) == ("m", definition)


def test_value_with_measures_is_named_after_its_column():
    query = Query("user", measures={"pages": "page"})
    assert sorted(count(EVENTS, query)["measure"].to_pylist()) == ["pages", "user"]
    assert hash(query) == hash(Query("user", measures=["pages=page"]))


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"measures": ["user"]}, "has no name"),
        ({"measures": ["user where a = 1"]}, "has no name"),
        ({"measures": ["a=x", "a=y"]}, "given twice"),
        ({"measures": {"a": "coalesce(x, y)"}}, "compute it with --define"),
        ({"measures": {"a": ""}}, "does not name a column"),
        ({"measures": {"a": "where b = 1"}}, "does not name a column"),
        ({"measures": {"a": "x where"}}, " a: the expression is empty"),
        ({"value": "a", "measures": {"a": "x"}}, "one name"),
        ({"value": "a", "cumulative": True}, "needs --window"),
        ({"value": "a", "cumulative": True, "window": "day"}, "needs --window.* and --every"),
        ({"value": "a", "cumulative": True, "window": "day", "every": "week"}, "is longer than"),
        ({"value": "a", "cumulative": True, "window": "7d", "every": "day"}, "calendar"),
        ({"value": "a", "cumulative": True, "window": "year", "every": "1s"}, "10,000"),
        ({"value": "a", "compact": True, "sketch_format": "theta"}, "drop --compact"),
        ({"value": "a", "window": "1h", "time": ["a", "b", "c"]}, "one column, or two"),
    ],
)
def test_invalid_arguments_are_rejected(fields, message):
    with pytest.raises(ValueError, match=message):
        Query(**fields)


def test_saved_state_description_is_stable():
    query = Query(
        by="site",
        where="Bot  IS NOT true",
        measures={"users": "user", "buyers": "user where n>0"},
        totals=True,
        time="ts",
        window="month",
        cumulative=True,
        timezone="Europe/Paris",
        seed=123456,
        size=64,
    )
    assert get_plan(query).description == (
        '{"by":["site"],"ids":"text","measures":{"buyers":["user",{"where":"n > 0"}],'
        '"users":["user"]},"time":"ts","timezone":"Europe/Paris","totals":true,'
        '"where":"Bot is not true",'
        '"windows":"month in Europe/Paris, growing by day in Europe/Paris"}'
    )
    assert get_plan(Query("u", window="1h", every="30m", ids="integer")).description == (
        '{"ids":"integer","value":["u"],"windows":"2 of 1800000000us, every 1 from 0"}'
    )
