"""Samples of runner state, version 2, whose bytes say what they were counted under.

A later release must read these, and must spell the same terms in the same way, or it would refuse
this release's savepoints. To record: python -m tests.runners.saved_headers > golden/state-vN.json
"""

import base64
import json

from apache_beam.transforms.window import FixedWindows, Sessions, SlidingWindows

from cvm_beam import CutoffCombineFn, Query
from cvm_beam.query import get_plan
from cvm_beam.sketch.settings import validate_settings
from cvm_beam.transforms.shuffle.gather_pairs import EncodeEachPair
from cvm_beam.transforms.state.header import StateHeader, describe_query
from cvm_beam.transforms.state.partials import MergePartialsFn, MergeShardsFn, add_id_types
from cvm_beam.windows.window_fns import to_window_fn

USERS = [f"user-{n}" for n in range(100)]
OPTIONS = {
    "default": {},
    "full": {"size": 16, "seed": 7, "algorithm": "dond-discrete"},
    "kept values": {"size": 16, "keep_values": True},
    "compact": {"size": 64, "compact": True},
}
RANDOM = StateHeader(validate_settings(scores="random", seed=1).options)
WINDOWS = FixedWindows(60, 1.5), SlidingWindows(60, 30), Sessions(60)
QUERIES = [
    Query("user", "page", time="ts", window="1m"),
    Query(
        ["a", "b"], ["c", "d"], where="n > 5", ids="integer", null="NA", window="1h", totals=True
    ),
    Query(measures={"buyers": "user where event = 'buy'"}, window="day", timezone="Asia/Tokyo"),
    Query("user", window="7d", every="day"),
    Query("user", window="month", cumulative=True),
]


def create_partials(header):
    return [EncodeEachPair(header, False, False).process((None, user))[0][1] for user in USERS]


def create_samples():
    found = {}
    for name, options in OPTIONS.items():
        settings = validate_settings(**options)
        join, inputs = MergePartialsFn(settings), create_partials(StateHeader(settings.options))
        for kind, fn, given in ("join", join, inputs), ("fn", CutoffCombineFn(**options), USERS):
            accumulator = fn.compact(fn.add_inputs(fn.create_accumulator(), given))
            found[f"{kind}: {name}"] = fn.get_accumulator_coder().encode(accumulator)
    found["marked partial"] = add_id_types(
        1, create_partials(StateHeader(validate_settings().options))[0]
    )
    shards = MergeShardsFn(validate_settings(scores="random", seed=1))
    found["shard"] = shards.draw_shard(((None, 0), create_partials(RANDOM)))[1]
    default = validate_settings().options
    for n, window in enumerate(WINDOWS):
        found[f"terms of window {n}"] = StateHeader(default, window).prefix
    for n, query in enumerate(QUERIES):
        window = to_window_fn(get_plan(query).windows)
        found[f"terms of query {n}"] = StateHeader(
            default, window, describe_query(get_plan(query))
        ).prefix
    return found


if __name__ == "__main__":
    print(
        json.dumps({k: base64.b64encode(v).decode() for k, v in create_samples().items()}, indent=1)
    )
