"""Contenders that need no pipeline."""

import heapq
import random
from collections import deque
from typing import Any

import datasketches
import numpy as np
import pyarrow as pa

from benchmarks.speed.harness import Job, JobResult
from cvm_beam import Sketch

VALUES_A_SKETCH = 20_000


def _generate_column(count: int, ids: str) -> Any:
    numbers = np.random.default_rng(0).permutation(count)
    if ids == "repeats":
        return numbers % (count // 10)
    return numbers if ids == "integers" else pa.array(numbers).cast(pa.string())


def update_sketch(count: int, ids: str, scores: str = "hash") -> Job:
    column = _generate_column(count, ids)
    Sketch(scores=scores).update(column[:10_000])  # Loads the kernels, which is import time.

    def run_job() -> JobResult:
        sketch = Sketch(scores=scores, seed=9001)
        sketch.update(column)
        return JobResult(sketch.estimate())

    return run_job


def update_sketch_on_one_thread(count: int, ids: str, scores: str = "hash") -> Job:
    pa.set_cpu_count(1)
    return update_sketch(count, ids, scores)


def update_theta(count: int, ids: str) -> Job:
    """The input is Python objects, created before timing starts."""
    values = _generate_column(count, ids).tolist()

    def run_job() -> JobResult:
        sketch = datasketches.update_theta_sketch(12)
        deque(map(sketch.update, values), maxlen=0)
        return JobResult(sketch.get_estimate())

    return run_job


def run_python_dond(count: int, ids: str, size: int = 4096) -> Job:
    values = _generate_column(count, ids).tolist()

    def run_job() -> JobResult:
        kept: dict[int, float] = {}
        heap: list[tuple[float, int]] = []
        cutoff, draw = 1.0, random.Random(0).random
        for value in values:
            kept.pop(value, None)
            score = draw()
            if score < cutoff:
                kept[value] = score
                heapq.heappush(heap, (-score, value))
                while len(kept) > size:
                    negated, largest = heapq.heappop(heap)
                    if kept.get(largest) == -negated:
                        del kept[largest]
                        cutoff = -negated
        return JobResult(len(kept) / cutoff)

    return run_job


def _create_full_sketches(count: int) -> list[Sketch]:
    sketches = [Sketch() for _ in range(count)]
    for index, sketch in enumerate(sketches):
        sketch.update(np.arange(index * VALUES_A_SKETCH, (index + 1) * VALUES_A_SKETCH))
    return sketches


def merge_all(count: int) -> Job:
    sketches = _create_full_sketches(count)
    return lambda: JobResult(Sketch.merge_all(sketches).estimate())


def merge_theta(count: int) -> Job:
    load = datasketches.compact_theta_sketch.deserialize
    sketches = [load(sketch.to_theta()) for sketch in _create_full_sketches(count)]

    def run_job() -> JobResult:
        union = datasketches.theta_union(12)
        deque(map(union.update, sketches), maxlen=0)
        return JobResult(union.get_result().get_estimate())

    return run_job
