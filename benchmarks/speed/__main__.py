"""`make bench`: measures every case, or those named, and rewrites their rows of the manual.

A case is found in the list `CASES` of any module here whose name ends in `_case` or `_cases`.
"""

import argparse
import compileall
import importlib
import pkgutil
import time
from pathlib import Path

import cvm_beam
from benchmarks.speed import report
from benchmarks.speed.harness import Case, Scale


def discover_cases() -> dict[str, Case]:
    names = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)])]
    # The commands come first in the manual, and the library last.
    names.sort(key=lambda name: (name != "command_cases", name == "library_cases"))
    modules = (
        importlib.import_module(f"benchmarks.speed.{name}")
        for name in names
        if name.endswith(("_case", "_cases"))
    )
    return {case.name: case for module in modules for case in getattr(module, "CASES", ())}


def main() -> None:
    cases = discover_cases()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="*", help=f"any of: {', '.join(cases)}")
    forms = parser.add_mutually_exclusive_group()
    forms.add_argument("--quick", action="store_true", help="fewer runs, and no very slow peers")
    forms.add_argument("--tiny", action="store_true", help="check the cases and publish nothing")
    forms.add_argument("--publish", action="store_true", help="only rewrite the manual's tables")
    args = parser.parse_args()
    if unknown := set(args.case) - set(cases):
        parser.error(f"no such case: {', '.join(unknown)}; there are: {', '.join(cases)}")
    if args.publish:
        report.publish(cases)
        return
    compileall.compile_dir(Path(cvm_beam.__file__).parent, quiet=1)  # as pip does for our peers
    for name in args.case or [name for name in cases if cases[name].quick or not args.quick]:
        start = time.monotonic()
        runs = cases[name].run(Scale(args.quick, args.tiny))
        print(f"\n{name}, in {time.monotonic() - start:.0f} s")
        print(report.format_runs_table({name: runs}), flush=True)
        if not args.tiny:
            report.record(name, runs)
            report.publish(cases)


if __name__ == "__main__":
    main()
