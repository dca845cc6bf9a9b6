"""SQL expressions on batches of columns. DuckDB parses, binds and evaluates them."""
