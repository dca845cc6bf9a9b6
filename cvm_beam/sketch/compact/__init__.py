"""Compact sketches: hashes rounded to cells. docs/compact.md derives what is here."""
