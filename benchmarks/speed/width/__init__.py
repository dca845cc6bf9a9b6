"""The width benchmark: 21 workloads of the command, beside exact counts in DuckDB and Polars."""
