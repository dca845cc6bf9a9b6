"""Times the cvm-beam command on 21 workloads, beside exact counts in DuckDB and Polars."""

import argparse
from pathlib import Path

from benchmarks.speed import report
from benchmarks.speed.width.datasets import SHAPES
from benchmarks.speed.width.runner import Options, generate_input, measure_workloads
from benchmarks.speed.width.tables import format_report
from benchmarks.speed.width.workloads import ALL_NAMES, WORKLOADS


def main() -> None:
    defaults = Options()
    parser = argparse.ArgumentParser(description=__doc__)
    add_argument = parser.add_argument
    add_argument("workloads", nargs="*", choices=ALL_NAMES, help="default: all")
    add_argument("--rows", type=int, default=defaults.row_count, help="default: %(default)s")
    add_argument("--shape", choices=SHAPES, default=defaults.shape.name)
    add_argument("--seed", type=int, default=defaults.seed)
    add_argument("--rounds", type=int, default=defaults.round_count, help="default: %(default)s")
    add_argument("--data-directory", type=Path, default=defaults.data_directory)
    add_argument("--program", help="another installation's cvm-beam executable")
    add_argument("--skip-peer", choices=[peer.lower() for peer in defaults.peers])
    add_argument("--skip-large", action="store_true", help="omit the runs at ten times --rows")
    add_argument("--skip-warm-up", action="store_true", help="omit the untimed first runs")
    modes = parser.add_mutually_exclusive_group()
    modes.add_argument("--generate-only", action="store_true", help="write the inputs and exit")
    modes.add_argument("--record", action="store_true", help="store the figures in results.json")
    args = parser.parse_args()
    if min(args.rows, args.rounds) < 1:
        parser.error(f"--rows={args.rows} and --rounds={args.rounds} must be at least 1")
    if args.record and (args.workloads or args.rows != defaults.row_count):
        parser.error(f"--record requires all workloads and --rows={defaults.row_count}")
    options = Options(
        row_count=args.rows,
        shape=SHAPES[args.shape],
        seed=args.seed,
        data_directory=args.data_directory,
        program=[args.program] if args.program else defaults.program,
        peers=[peer for peer in defaults.peers if peer.lower() != args.skip_peer],
        round_count=args.rounds,
        warm_up=not args.skip_warm_up,
    )
    names = [x for x in args.workloads or ALL_NAMES if x in WORKLOADS or not args.skip_large]
    if args.generate_only:
        for name in names:
            print(f"{name}: {generate_input(name, options)}", flush=True)
        return
    summaries = measure_workloads(names, options)
    print(format_report(summaries))
    if args.record:
        report.record(report.WIDTH_CASES[args.shape], summaries)


if __name__ == "__main__":
    main()
