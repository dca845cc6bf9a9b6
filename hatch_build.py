"""Restricts installs to Python 3.14 for uv too, which ignores the upper bound of requires-python.

Beam has no wheel for a later Python, so such an install would compile Beam and gRPC instead.
"""

import platform
import sys
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class PythonVersionHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if sys.version_info[:2] != (3, 14):
            raise SystemExit(f"cvm-beam requires Python 3.14, not {platform.python_version()}")
        build_data["tag"] = "cp314-none-any"
