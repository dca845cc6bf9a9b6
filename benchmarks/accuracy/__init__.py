"""The paper, measured. `python -m benchmarks.accuracy` rewrites docs/accuracy-tables.md."""
