"""The one rule for what counts as the same value, for values and for columns."""
