"""A program written for 0.3.0 can still make its calls and pass its flags."""

import ast
from pathlib import Path

import pytest

from tests.contract.interface import (
    PUBLIC_MODULES,
    REQUIRED,
    describe_callables,
    describe_flags,
)
from tests.contract.scenarios import load_golden

RELEASED_CALLABLES = load_golden("callables.json")
RELEASED_FLAGS = load_golden("flags.json")

# The callables, keywords and flags that a later release may remove, each with the reason.
# A removal also needs an upgrade step in CHANGELOG.md.
DELIBERATE_REMOVALS = {
    "on_accounts": "A parameter of the undocumented `expand_blocks`.",
    "on_listing": "Another parameter of it. Workers no longer list the input.",
    "cvm_beam.kafka.SchemaRegistry.by_id": "An internal look-up; Confluent's client does it.",
    "cvm_beam.kafka.SchemaRegistry.by_version": "Likewise.",
    "--native-types": "An alias of `--ids native`.",
    "native_types": 'An alias of `ids="native"`.',
}
DELIBERATE_CHANGES = {
    # It is inherited from the input, where it is 0 unless the program set it.
    "cvm_beam.CountDistinct.ByColumns: the default of allowed_lateness was 0, and is None",
}


def find_incompatibilities(released, current):
    """Yields each change of a signature that would break a call written for `released`."""
    positional = [name for name in released["positional"] if name not in DELIBERATE_REMOVALS]
    current_positional = [name for name in current["positional"] if name not in DELIBERATE_REMOVALS]
    if current_positional[: len(positional)] != positional:
        yield f"positional parameters {positional} became {current_positional}"
    for name in released["defaults"].keys() - current["defaults"].keys():
        if name not in DELIBERATE_REMOVALS:
            yield f"{name} was removed"
    for name, default in current["defaults"].items():
        released_default = released["defaults"].get(name)
        # "..." is a keyword of `**options`, whose default no signature states.
        was_unspecified = released_default in (None, REQUIRED, "...")
        is_compatible = default != REQUIRED and (was_unspecified or default == "...")
        if default != released_default and not is_compatible:
            yield f"the default of {name} was {released_default}, and is {default}"


def test_released_calls_are_accepted():
    current = describe_callables()
    names = RELEASED_CALLABLES.keys() - DELIBERATE_REMOVALS.keys()
    assert names - current.keys() == set()
    assert [
        f"{name}: {change}"
        for name in sorted(names)
        for change in find_incompatibilities(RELEASED_CALLABLES[name], current[name])
        if f"{name}: {change}" not in DELIBERATE_CHANGES
    ] == []


@pytest.mark.parametrize("command", RELEASED_FLAGS)
def test_released_flags_are_accepted(command):
    released, current = RELEASED_FLAGS[command], describe_flags(command)
    for flag in released.keys() - DELIBERATE_REMOVALS.keys():
        assert flag in current
        assert current[flag]["takes_value"] == released[flag]["takes_value"], flag
        if choices := current[flag]["choices"]:
            assert set(released[flag]["choices"] or ()) <= set(choices), flag
    for flag in current:
        assert not current[flag]["required"] or released.get(flag, {}).get("required"), flag


def test_the_contract_imports_only_exported_names():
    """import-linter checks modules. This checks the names that are imported from them."""
    exports = {module.__name__: set(module.__all__) for module in PUBLIC_MODULES}
    exports["cvm_beam.cli.main"] = {"main"}
    for path in Path(__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module in exports:
                assert {alias.name for alias in node.names} <= exports[node.module], path
