"""Variants of a test that each compile anew, of which an ordinary run takes only some."""

import pytest


def full(*cases):
    """Parameters that only `--full` runs. A tuple fills several arguments."""
    rows = (case if isinstance(case, tuple) else (case,) for case in cases)
    return [pytest.param(*row, marks=pytest.mark.full) for row in rows]


def full_except(usual, among):
    """Parameters for all of `among`. Those that are not `usual` need `--full`."""
    assert set(usual) <= set(among)
    return [*usual, *full(*(case for case in among if case not in usual))]
