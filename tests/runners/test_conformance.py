"""Every runner must give what one pass over the events gives: with hashed scores, to the byte."""

import json
from collections import defaultdict
from datetime import UTC, datetime
from time import sleep

import pytest

from cvm_beam import Sketch
from tests.kafka.broker import wait_for
from tests.runners.conformance_job import CASES, SKETCHES, select_cases
from tests.runners.events import (
    HOUR,
    START,
    create_events,
    group_users_by_window,
    parse_seconds,
    write_events,
)
from tests.runners.processes import TIMEOUT_SECONDS, python, run_python

pytestmark = [pytest.mark.runners, pytest.mark.kafka]

FN_API = "--runner=apache_beam.runners.portability.fn_api_runner.FnApiRunner"
TWO_PROCESSES = ["--direct_num_workers=2", "--direct_running_mode=multi_processing"]
JOB = ["-m", "tests.runners.conformance_job"]
EVENTS = create_events()


@pytest.fixture(scope="module", params=["fnapi", "two-processes", "prism", "flink"])
def runner(request):
    if request.param == "prism":
        return request.getfixturevalue("prism")
    if request.param == "flink":
        return request.getfixturevalue("flink").options
    return [FN_API, *(TWO_PROCESSES if request.param == "two-processes" else [])]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return write_events(EVENTS, tmp_path_factory.mktemp("events"))


@pytest.fixture(scope="module")
def filled_topic(broker):
    """Three partitions that share the events, and one that is empty."""
    name = broker.create_topic(partitions=4)
    for partition in range(3):
        broker.produce(name, EVENTS[partition::3], partition)
    return name


@pytest.fixture(scope="module")
def results(runner, files, broker, filled_topic, tmp_path_factory):
    output = tmp_path_factory.mktemp("results") / "rows.jsonl"
    run_python(*JOB, files, broker.address, filled_topic, output, *runner)
    return read_rows_by_case(output)


def read_rows_by_case(output):
    rows = defaultdict(list)
    for row in map(json.loads, output.read_text().split("\n")[:-1]):
        if row["key"] != "closing":
            rows[row["case"]].append(row)
    return rows


def pair_with_expected(results, case):
    """Each result with its true set of users, once every window and key is there exactly once."""
    expected_values = group_users_by_window(EVENTS, case.window, keyed=case.transform != "Globally")
    found = {(*row["span"], row["key"]): row for row in results[str(case)]}
    assert found.keys() == expected_values.keys()
    assert len(results[str(case)]) == len(expected_values)
    return [(found[identity], users) for identity, users in expected_values.items()]


def check_equal_to_one_pass(results, case):
    pairs = pair_with_expected(results, case)
    for row, users in pairs:
        sketch = Sketch(**SKETCHES[case.sketch])
        sketch.update(sorted(users))
        assert row["sketch"] == sketch.to_bytes().hex()
        assert (row["estimate"], row["exact"]) == (sketch.estimate(), sketch.is_exact)
        assert (row["lower"], row["upper"]) == tuple(sketch.bounds())
    assert not all(row["exact"] for row, _ in pairs)


def check_unbiased(results, case):
    size, pairs = SKETCHES["random"]["size"], pair_with_expected(results, case)
    for row, users in pairs:
        if len(users) <= size:
            assert (row["estimate"], row["exact"]) == (len(users), True)
        else:
            # Six standard errors. Scores drawn before the shuffle give twice the truth or more.
            assert row["estimate"] == pytest.approx(len(users), rel=6 / size**0.5)
    assert not all(row["exact"] for row, _ in pairs)


def check_case(results, case):
    (check_unbiased if case.sketch == "random" else check_equal_to_one_pass)(results, case)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_bounded_input(results, case):
    check_case(results, case)


def test_the_direct_runner_when_it_chooses_prism(prism_binary, files, tmp_path):
    options = ["--runner=DirectRunner", f"--prism_location={prism_binary}"]
    log = run_python(*JOB, files, "", "", tmp_path / "rows.jsonl", *options)
    assert "PrismRunner:pipeline done" in log
    results = read_rows_by_case(tmp_path / "rows.jsonl")
    for case in select_cases(options):
        check_case(results, case)


@pytest.mark.parametrize("name", ["prism", "flink"])
def test_a_stream(name, request, broker, topic, tmp_path):
    options = ["--streaming"]
    if name == "prism":
        options += request.getfixturevalue("prism")
    else:
        request.addfinalizer((flink := request.getfixturevalue("flink")).cancel_jobs)
        options += [*flink.options, "--checkpointing_interval=1000"]
    output, cases = tmp_path / "rows.jsonl", select_cases(options)
    output.touch()
    later = (parse_seconds(EVENTS[-1]) + hours * HOUR for hours in (12, 24, 36))
    stamps = (datetime.fromtimestamp(at, UTC).isoformat() for at in later)
    closing = [{"time": stamp, "channel": "closing", "user": "u"} for stamp in stamps]

    def has_reached(time):
        job.check_running()
        sleep(0.2)
        rows = read_rows_by_case(output)
        return all(max((r["span"][1] for r in rows[str(c)]), default=0) >= time for c in cases)

    def has_all_rows():
        job.check_running()
        sleep(0.2)
        rows = read_rows_by_case(output)
        return all(len(rows[str(c)]) >= len(group_users_by_window(EVENTS, c.window)) for c in cases)

    # The first part ends inside a session, with the watermark waiting there.
    broker.produce(topic, EVENTS[:2200])
    with python(*JOB, "", broker.address, topic, output, *options) as job:
        wait_for(lambda: has_reached(START + 24 * HOUR), TIMEOUT_SECONDS)
        broker.produce(topic, EVENTS[2200:] + [each for each in closing for _ in range(16)])
        wait_for(has_all_rows, TIMEOUT_SECONDS)
    results = read_rows_by_case(output)
    for case in cases:
        check_case(results, case)
    assert results["EarlyResults-fixed-hash early"]
