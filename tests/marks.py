"""Keeps some cases of a test out of `make test`. pyproject.toml describes the markers."""

import pytest


def exhaustive(*values):
    return pytest.param(*values, marks=pytest.mark.exhaustive)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)
