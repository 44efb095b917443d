import numpy as np
import pytest

from irsfd_jax.results.advice import on_early_stops
from irsfd_jax.store.series import Series, records

OWN = {"solver": "mine", "solver.source_hash": "0"}


@pytest.mark.parametrize(
    ("settings", "at_limit", "iterations", "remedy"),
    [
        ({"solver": "ewmmse"}, 2, 100, "solver=accelerated"),
        ({"solver": "ewmmse"}, 0, 3000, "solver=accelerated"),
        ({"solver": "ewmmse"}, 0, 30, None),
        ({"solver": "accelerated", "solver.max_iterations": 9}, 8, 9, "solver.max_iterations"),
        ({"solver": "accelerated"}, 2, 300, "its limit"),
        ({"solver": "accelerated"}, 1, 300, None),
        (OWN, 10, 5, "its limit"),
        (OWN, 10, 0, None),
    ],
)
def test_which_stops_are_noted(settings, at_limit, iterations, remedy):
    values = {
        "status": (np.arange(10) < at_limit).astype(int),
        "iterations": np.full(10, iterations),
    }
    notes = on_early_stops([Series(settings, "FD-IRS-RB", records(values), "drops")])
    assert [remedy in x for x in notes] == [True] * bool(remedy)
