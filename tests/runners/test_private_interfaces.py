"""Beam may change its private interfaces in any release, so only `runners/` uses them."""

import ast
import re

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions

from tests.conftest import ROOT

PRIVATE_IMPORT = re.compile(
    r"apache_beam\.(internal|portability|runners\.(?!runner\.))|apache_beam\b.*\._"
)
EXTENDED = beam.DoFn, beam.PTransform, beam.CombineFn, beam.coders.Coder, PipelineOptions
BEAMS_NAMES = {name for kind in EXTENDED for name in dir(kind) if re.match("_[a-z]", name)} - {
    "_abc_impl"
} | {"_add_argparse_args", "run_pipeline"}
NOT_BEAMS = {
    *("_asdict", "_fields", "_make", "_replace"),  # named tuples
    "_option_string_actions",  # argparse
    *("_manager", "_net", "_completed_fetches", "_next_partition_records"),  # kafka-python
    *("_build_transport", "_sock", "_fetcher"),  # kafka-python too
    "_rest_client",  # Confluent's registry client
    "_exit",  # os
    "_read_py",  # fastavro
}


def list_nodes(sources):
    return [node for source in sources for node in ast.walk(ast.parse(source))]


def find_private_uses(nodes):
    """Private imports, Beam's private methods, and private attributes that we never define."""
    functions = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    ours = functions | {
        getattr(node, "id", None) or node.attr
        for node in nodes
        if isinstance(getattr(node, "ctx", None), ast.Store)
        and isinstance(node, ast.Name | ast.Attribute)
        and (isinstance(node, ast.Name) or ast.unparse(node).startswith("self."))
    }
    methods = {
        node.name
        for node in nodes
        if isinstance(node, ast.FunctionDef)
        and any(x.arg in ("self", "cls") for x in node.args.args)
    }
    used = {node.attr for node in attributes}
    imported = {
        f"{node.module}.{alias.name}" if isinstance(node, ast.ImportFrom) else alias.name
        for node in nodes
        if isinstance(node, ast.Import | ast.ImportFrom)
        for alias in node.names
    }
    return (
        set(filter(PRIVATE_IMPORT.match, imported))
        | (methods | used) & BEAMS_NAMES
        | {name for name in used - ours - NOT_BEAMS if re.match("_(?!cvm_beam)[a-z]", name)}
    )


@pytest.mark.extended
def test_only_runners_uses_private_interfaces():
    files = [*(ROOT / "cvm_beam").rglob("*.py"), *(ROOT / "pipelines").rglob("*.py")]
    outside = [file for file in files if not file.is_relative_to(ROOT / "cvm_beam" / "runners")]
    assert find_private_uses(list_nodes(file.read_text() for file in outside)) == set()


@pytest.mark.parametrize(
    ("source", "found"),
    [
        ("from apache_beam.pipeline import _Hidden", "apache_beam.pipeline._Hidden"),
        ("import apache_beam.runners.direct.util", "apache_beam.runners.direct.util"),
        ("def _process_argspec_fn(self): ...", "_process_argspec_fn"),
        ("result._executor.shutdown()", "_executor"),
        ("result._state = 1", "_state"),
    ],
)
def test_each_kind_of_use_is_found(source, found):
    assert find_private_uses(list_nodes([source])) == {found}
