"""Directories, globs and lake tables on the local disk: docs/storage.md."""

import json

import pyarrow as pa

from .case import Case


def make_csv_files(*paths):
    """Gives each file its own id, so that the sketch identifies the files that were read."""
    return {path: f"user,n\n{path},1\n" for path in paths}


def make_delta_table(*, partition_type="string", partitions=("Lyon", "Nice")):
    """Version 1 removes one file and adds the column `tier`. One more file was never committed."""
    table = {}

    def add_file(name, partition, **columns):
        path = f"part={partition[:10]}/{name}.parquet"
        table[f"table/{path}"] = pa.table({"user": [name], **columns})
        fields = {"size": 1, "modificationTime": 0, "dataChange": True}
        return {"add": {"path": path, "partitionValues": {"part": partition}, **fields}}

    def make_metadata(**types):
        fields = [
            {"name": name, "type": field_type, "nullable": True, "metadata": {}}
            for name, field_type in types.items()
        ]
        return {
            "metaData": {
                "id": "00000000-0000-0000-0000-000000000001",
                "format": {"provider": "parquet", "options": {}},
                "schemaString": json.dumps({"type": "struct", "fields": fields}),
                "partitionColumns": ["part"],
                "configuration": {},
            }
        }

    removed = add_file("removed", partitions[0])
    add_file("uncommitted", partitions[0])
    commits = [
        [
            {"protocol": {"minReaderVersion": 1, "minWriterVersion": 2}},
            make_metadata(user="string", part=partition_type),
            add_file("ann", partitions[0]),
            removed,
        ],
        [
            make_metadata(user="string", part=partition_type, tier="string"),
            {"remove": {"path": removed["add"]["path"], "dataChange": True}},
            add_file("bob", partitions[1], tier=["gold"]),
        ],
    ]
    for version, actions in enumerate(commits):
        lines = (json.dumps(action) + "\n" for action in actions)
        table[f"table/_delta_log/{version:020}.json"] = "".join(lines)
    return table


def make_deletion_vector_table():
    """Version 2 deletes row 0 of ann.parquet with an inline deletion vector."""
    features = ["deletionVectors"]
    protocol = {
        "minReaderVersion": 3,
        "minWriterVersion": 7,
        "readerFeatures": features,
        "writerFeatures": features,
    }
    vector = {
        "storageType": "i",
        "pathOrInlineDv": "^Bg9^0rr910000000000iXQKl0rr91000005c8Xg00000",
        "sizeInBytes": 34,
        "cardinality": 1,
    }
    file = {"path": "part=Lyon/ann.parquet", "dataChange": True}
    add = {
        **file,
        "partitionValues": {"part": "Lyon"},
        "size": 1,
        "modificationTime": 0,
        "deletionVector": vector,
        "stats": '{"numRecords": 1}',
    }
    actions = [{"protocol": protocol}, {"remove": file}, {"add": add}]
    log = "".join(json.dumps(action) + "\n" for action in actions)
    return make_delta_table() | {f"table/_delta_log/{2:020}.json": log}


TREE = make_csv_files("logs/a.csv", "logs/b.csv", "logs/archive/c.csv", "logs/day=1/d.csv")
HIDDEN = make_csv_files("logs/a.csv", "logs/_b.csv", "logs/.c.csv", "logs/_temporary/d.csv")
TABLE = pa.table({"user": ["ann"]})
UUID_TEXT = "550e8400-e29b-41d4-a716-446655440000"
UNSUPPORTED_TABLES = {
    "delta-deletion-vector": {
        f"lake_{path}": content for path, content in make_deletion_vector_table().items()
    },
    "iceberg": {"lake_table/data/a.parquet": TABLE, "lake_table/metadata/v1.metadata.json": "{}"},
    "hudi": {"lake_table/a.parquet": TABLE, "lake_table/.hoodie/hoodie.properties": "x=1"},
    "paimon": {"lake_table/bucket-0/a.parquet": TABLE, "lake_table/snapshot/snapshot-1": "{}"},
    "ducklake": {f"lake_table/ducklake-{UUID_TEXT}.parquet": TABLE},
    "hive-acid": {"lake_table/delta_0000006_0000006/bucket_00000": TABLE},
}

CASES = {
    "directory": Case(TREE, source="logs"),
    "directory-with-two-formats": Case(TREE | {"logs/e.jsonl": '{"user": "e"}\n'}, source="logs"),
    "glob": Case(TREE, source="logs/*.csv"),
    "glob-recursive": Case(TREE, source="logs/**/*.csv"),
    "glob-files-and-partitions": Case(TREE, source="logs/*"),
    "glob-trailing-slash": Case(TREE, source="logs/*/"),
    "glob-only-directories": Case(TREE, source="logs/arch*"),
    "glob-brackets": Case(TREE, source="logs/[a].csv"),
    "brackets-in-file-name": Case(make_csv_files("x[1].csv", "x1.csv"), source="x[1].csv"),
    "overlapping-inputs": Case(
        {"logs/a.csv": "user,n\nann,1\ncut\nbob,1\n"},
        source=["logs", "logs/a.csv"],
        collect_bad_rows=True,
    ),
    "missing-file": Case(TREE, source=["logs", "missing.csv"], error_parameter="missing.csv"),
    "glob-without-match": Case(TREE, source="logs/*.tsv", error_parameter="logs/*.tsv"),
    "hidden-files": Case(HIDDEN | {"logs/_SUCCESS": "", "logs/a.csv.crc": "crc"}, source="logs"),
    "hidden-files-in-glob": Case(HIDDEN, source="logs/**/*.csv"),
    "hidden-files-in-explicit-glob": Case(HIDDEN, source="logs/_*.csv"),
    "hidden-file-by-name": Case(HIDDEN, source="logs/.c.csv"),
    "hive-partitions": Case(
        make_csv_files(
            "t/day=01/shop=a%2Fb/0.csv", "t/day=02/shop=__HIVE_DEFAULT_PARTITION__/0.csv"
        ),
        {"by": ["day", "shop"]},
        source="t",
    ),
    "hive-partition-as-time-and-condition": Case(
        {"t/day=2010-01-31/n=9/0.parquet": TABLE, "t/day=2010-02-01/n=10/0.parquet": TABLE},
        {"time": "day", "window": "1d", "where": "n > 9"},
        source="t",
    ),
    "hive-partition-shadowed": Case(make_csv_files("t/n=2/0.csv"), {"by": "n"}, source="t"),
    "delta": Case(make_delta_table(), {"by": ["part", "tier"]}, source="table"),
    "delta-partition": Case(make_delta_table(), source="table/part=Lyon"),
    "delta-glob": Case(make_delta_table(), source="table/*/*.parquet"),
    "delta-file-by-name": Case(make_delta_table(), source="table/part=Lyon/removed.parquet"),
    "delta-timestamp-partition": Case(
        make_delta_table(
            partition_type="timestamp", partitions=("2010-01-31 09:00:00", "2010-02-01 09:00:00")
        ),
        {"time": "part", "window": "1h", "timezone": "Europe/Paris"},
        source="table",
    ),
    **{
        name: Case(files, source="lake_table", error_parameter="lake_table")
        for name, files in UNSUPPORTED_TABLES.items()
    },
}
