"""Error and stored bytes beside Beam's ApproximateUnique, and DataSketches' Theta and HLL."""

from collections.abc import Callable

import datasketches
import numpy as np
from apache_beam.coders import VarIntCoder
from apache_beam.transforms.stats import ApproximateUniqueCombineFn

from benchmarks.accuracy.report import Report
from cvm_beam import Sketch

VALUES, RUNS = 40_000, 200
Counter = Callable[[range, int], tuple[float, int]]  # ids and log2(size) to estimate and bytes


def create_sketch_counter(algorithm: str) -> Counter:
    def count(ids: range, log_size: int) -> tuple[float, int]:
        sketch = Sketch(1 << log_size, algorithm)
        sketch.update(np.arange(ids.start, ids.stop))
        return sketch.estimate(), len(sketch.to_bytes())

    return count


def count_with_approximate_unique(ids: range, log_size: int) -> tuple[float, int]:
    combine = ApproximateUniqueCombineFn(1 << log_size, VarIntCoder())
    state = combine.add_inputs(combine.create_accumulator(), ids)
    return combine.extract_output(state), len(combine.get_accumulator_coder().encode(state))


def count_with_theta(ids: range, log_size: int) -> tuple[float, int]:
    sketch = datasketches.update_theta_sketch(log_size)
    for value in ids:
        sketch.update(value)
    return sketch.get_estimate(), len(sketch.compact().serialize())


def count_with_hyperloglog(ids: range, log_size: int) -> tuple[float, int]:
    """Of two merged halves, as in a pipeline: a sketch never merged has a better estimator."""
    union = datasketches.hll_union(log_size)
    for half in (ids[::2], ids[1::2]):
        sketch = datasketches.hll_sketch(log_size, datasketches.HLL_4)
        for value in half:
            sketch.update(value)
        union.update(sketch)
    return union.get_estimate(), len(union.get_result(datasketches.HLL_4).serialize_compact())


COUNTERS: dict[str, Counter] = {
    "cvm-beam, dond": create_sketch_counter("dond"),
    "cvm-beam, dond-prime": create_sketch_counter("dond-prime"),
    "Beam ApproximateUnique": count_with_approximate_unique,
    "DataSketches Theta": count_with_theta,
    "DataSketches HLL_4": count_with_hyperloglog,
}


def measure_error_and_bytes(counter: Counter, log_size: int, runs: int = RUNS) -> tuple[float, int]:
    """Root mean square relative error, and mean bytes. Each run counts other ids."""
    measured = [counter(range(run * VALUES, (run + 1) * VALUES), log_size) for run in range(runs)]
    estimates, lengths = np.array(measured).T
    return float(np.sqrt(np.mean((estimates / VALUES - 1) ** 2))), round(lengths.mean())


def report_peers(report: Report) -> None:
    log_sizes, rows = (8, 12), []
    with report.draw_chart("rivals") as axes:
        for (name, counter), marker in zip(COUNTERS.items(), "o^sDv", strict=True):
            errors, lengths = zip(
                *(measure_error_and_bytes(counter, k) for k in log_sizes), strict=True
            )
            axes.plot(lengths, [100 * error for error in errors], marker=marker, label=name)
            rows.append([name, f"{errors[0]:.1%}", lengths[0], f"{errors[1]:.2%}", lengths[1]])
        axes.set(xscale="log", yscale="log", xlabel="bytes stored", ylabel="RMS error, %")
        axes.set_yticks([1, 2, 4, 8], labels=["1", "2", "4", "8"])
        axes.set_yticks([], minor=True)
        axes.set_title("Error against bytes at sizes 256 and 4,096 (lower left is better)")
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    report.add_table("rivals", ["", "error, size 256", "bytes", "error, size 4,096", "bytes"], rows)
