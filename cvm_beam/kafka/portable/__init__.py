"""Reading on Prism, Flink and Dataflow, through a splittable DoFn.

Each partition is one restriction. A *poll* is one call of `process` for a restriction: it reads for
up to a second, and returns the remainder to the runner with a *resume delay*.
"""
