"""What the tests of files share."""

import warnings

import jax
import numpy as np

import irsfd_jax as irs
from tests.helpers import gaussian

_rng = np.random.default_rng(0)
H = gaussian(_rng, 5, 3, 2, 4)  # drop, user, rx, tx
B = gaussian(_rng, 5, 6, 4)  # drop, element, tx
G = gaussian(_rng, 5, 3, 2, 6)  # drop, user, rx, element
SCALARS = {"power_bs": 1, "noise_dl": 1e-3, "streams_dl": 1}
WITH_IRS = {"bs_to_dl": H, "bs_to_irs": B, "irs_to_dl": G} | SCALARS


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-12, strict=True), found, expected
    )


def downlink(channel=H, **others):
    return irs.make_problem(bs_to_dl=channel, **SCALARS | others)


def with_notes(call, *arguments, **keywords):
    """The call's result, and its notes as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call(*arguments, **keywords)
    return result, "\n".join(str(x.message) for x in caught if x.category is irs.InputWarning)


def load_quietly(*arguments):
    problem, notes = with_notes(irs.load_problem, *arguments)
    assert not notes
    return problem
