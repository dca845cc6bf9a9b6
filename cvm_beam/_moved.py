"""A runner's saved state names classes by module path, so the old paths must still import."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "cvm_beam.cli.sliding_days": "cvm_beam.windows.window_fns",
    "cvm_beam.kafka.discovery": "cvm_beam.kafka.portable.splittable",
    "cvm_beam.kafka.late_record": "cvm_beam.kafka.messages",
    "cvm_beam.kafka.restrictions": "cvm_beam.kafka.portable.restrictions",
    "cvm_beam.kafka.watermarks": "cvm_beam.kafka.watermark",
    "cvm_beam.transforms.calendar_windows": "cvm_beam.windows.window_fns",
    "cvm_beam.transforms.coder": "cvm_beam.transforms.state.accumulator",
}


class _OldPaths:
    """A finder and loader, so that nothing is imported until an old path is asked for."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        loader: Any = self
        return ModuleSpec(name, loader) if name in MOVED else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])


def install() -> None:
    if not any(isinstance(finder, _OldPaths) for finder in sys.meta_path):
        sys.meta_path.append(_OldPaths())
