"""Optional dependencies, whose absence names the command that installs them."""

import importlib
from types import ModuleType


def require(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ValueError(f"{purpose} needs {module}: pip install 'cvm-beam[{extra}]'") from None
