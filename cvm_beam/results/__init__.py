"""The result format, and what can be asked of stored results. It starts no pipeline."""
