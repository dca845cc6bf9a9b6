"""One reader for each file format. They produce stored columns, and interpret no values."""
