"""`python -m cvm_beam.sketch.kernels` compiles every kernel, as when an image is built."""

from importlib import import_module
from pathlib import Path

from cvm_beam.sketch.kernels.compiler import _CHECKS_BOUNDS, load_module

_PACKAGE_DIRECTORY = Path(__file__).parents[2]

# Higher layers have kernels too, so the modules are found by their source. Bounds-checked kernels
# need numba's runtime, and are never cached.
for path in sorted(_PACKAGE_DIRECTORY.rglob("*.py")):
    if not _CHECKS_BOUNDS and b"@kernel" in path.read_bytes().splitlines():
        name = ".".join(path.relative_to(_PACKAGE_DIRECTORY.parent).with_suffix("").parts)
        load_module(import_module(name).__name__)
