"""Input: from files, messages, frames and Beam elements to the Arrow tables that are counted.

Every reader gives a `raw_batch.RawBatch` to a `projection.Projection`, which explodes lists,
evaluates expressions, parses times, and normalizes and validates ids and keys. A *name* is what a
query calls a column, and a *cause* says why a row is bad.
"""
