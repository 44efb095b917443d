"""Wideband problems, made of the narrowband ones of `tests.helpers`."""

from dataclasses import replace

import numpy as np

from irsfd_jax.files.keys import CHANNEL_AXES
from tests.helpers import gaussian, random_arrays, random_design

SIZES = {"ul_antenna": 2, "dl_antenna": 2, "bs_tx": 3, "bs_rx": 3, "element": 4, "streams": (1, 1)}
# As many as the drops and, below, the users, so that no wrong axis is refused by its length.
COUNT = 2


def narrow(**options):
    return random_arrays(**{"drops": COUNT} | SIZES | options)


def widened(arrays, count=COUNT, spread=1.0):
    """With a `spread` of 0, all subcarriers are equal."""
    rng = np.random.default_rng(7)

    def over_band(x):
        each = np.repeat(x[:, None], count, axis=1)
        return each + spread * x.std() * gaussian(rng, *each.shape)

    channels = {key: over_band(x) for key, x in arrays.items() if key in CHANNEL_AXES}
    return arrays | channels | {"subcarriers": count}


def one_of(arrays, index):
    channels = {key: x[:, index] for key, x in arrays.items() if key in CHANNEL_AXES}
    return arrays | channels | {"subcarriers": None}


def band_design(problem):
    """And that of each subcarrier."""
    each = [random_design(problem.at_subcarrier(0), n) for n in range(problem.subcarriers)]
    each = [replace(x, theta=each[0].theta) for x in each]
    keys = [f"{name}_precoders" for name in problem.directions]
    return replace(each[0], **{k: np.stack([getattr(x, k) for x in each], 1) for k in keys}), each
