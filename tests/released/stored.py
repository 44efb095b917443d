"""Comparisons with what a release stored."""

import numpy as np
import pytest
import xarray

from tests.command import irsfd
from tests.helpers import read_table
from tests.released.write_78e7247 import named_arrays

TABLES = ["summary.csv", "differences.csv", "quantiles.csv", "outage.csv"]


def assert_same_arrays(released, rtol, **parts):
    found = named_arrays(parts)
    with np.load(released) as stored:
        expected = {key: stored[key] for key in stored if key.split("'")[1] in parts}
    assert found.keys() == expected.keys()
    for key, value in expected.items():
        np.testing.assert_allclose(found[key], value, 0, rtol * np.abs(value).max(), err_msg=key)


def assert_same_table(path, released):
    for ours, theirs in zip(read_table(path), read_table(released), strict=True):
        for column, cell in theirs.items():
            assert ours[column] == cell or float(ours[column]) == pytest.approx(float(cell), 1e-5)


def assert_redrawn_whole(output, released, tables):
    for name in [*tables, "drops.nc"]:
        (output / name).unlink()
    assert irsfd("redraw", output) == 0
    for name in tables:
        assert_same_table(output / name, released / name)
    ours, theirs = (xarray.load_dataset(x / "drops.nc") for x in (output, released))
    for name in theirs.variables:
        xarray.testing.assert_equal(ours[name].variable, theirs[name].variable)
