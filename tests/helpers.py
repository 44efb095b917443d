"""Seeded random problems, built with NumPy alone."""

import csv

import jax
import numpy as np
from scipy.optimize import brentq

import irsfd_jax as irs
from irsfd_jax.engine.estimation import Training, _statistics_chunk
from irsfd_jax.model.layout import HOPS_OF, LINK_AXES
from irsfd_jax.scenario.distribution import distribution_of

SMALL = {
    "ul_user": 1,
    "dl_user": 1,
    "ul_antenna": 4,
    "dl_antenna": 4,
    "bs_tx": 6,
    "bs_rx": 5,
    "element": 12,
}

# Those of a system with no listeners.
USERS_LINKS = {name: axes for name, axes in LINK_AXES.items() if "listener" not in axes}
USERS_PATHS = {name: hops for name, hops in HOPS_OF.items() if name in USERS_LINKS}

# Between them these reach each branch of the kernels.
KINDS = {
    "paper_like": {},
    "kronecker": {"errors": "kronecker", "ul_user": 2, "dl_antenna": 3, "element": 7},
    "crowded": {"ul_user": 3, "dl_user": 4, "ul_antenna": 2, "dl_antenna": 2, "streams": (1, 2)},
    "mixed_downlink": {"errors": "mixed", "ul_user": 0, "dl_user": 2, "element": 3},
    "uplink_no_irs": {"dl_user": 0, "ul_user": 2, "element": 0, "streams": (3, 1)},
}


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def covariance(rng, *shape):
    root = gaussian(rng, *shape, shape[-1])
    return root @ root.conj().swapaxes(-1, -2) / shape[-1]


def random_arrays(seed=0, drops=4, errors="white", streams=(2, 2), noise=0.05, **sizes):
    rng, sizes = np.random.default_rng(seed), SMALL | sizes
    ul, dl = sizes["ul_user"], sizes["dl_user"]
    arrays = {"streams_ul": streams[0], "streams_dl": streams[1]}
    arrays |= {"power_bs": 2.0, "noise_bs": noise, "power_ul": rng.uniform(0.5, 2, ul)}
    arrays |= {"noise_dl": noise * rng.uniform(0.5, 2, dl)}
    arrays |= {"weight_ul": rng.uniform(0.5, 2, ul), "weight_dl": rng.uniform(0.5, 2, dl)}
    for index, (name, axes) in enumerate(LINK_AXES.items()):
        *each, rx, tx = shape = (drops, *(sizes.get(axis, 0) for axis in axes))
        if not all(shape):
            continue
        gain = 0.2 if "element" in axes else 1
        arrays[name] = np.sqrt(gain) * gaussian(rng, *shape)
        if errors == "white" or errors == "kronecker" or (errors == "mixed" and index != 1):
            arrays[f"{name}_error_var"] = gain * rng.uniform(0.01, 0.1, each)
        if errors == "kronecker" or (errors == "mixed" and name == "bs_to_irs"):
            arrays[f"{name}_error_rx"] = covariance(rng, *each, rx)
        if errors == "kronecker":
            arrays[f"{name}_error_tx"] = covariance(rng, *each, tx)
    return arrays


def problem_from_arrays(arrays):
    return irs.make_problem(**arrays)


def random_problem(seed=0, **options):
    return problem_from_arrays(random_arrays(seed, **options))


def random_design(problem, seed=0):
    rng, sizes, parts = np.random.default_rng(seed), problem.sizes, {}
    for name, tx in (("ul", "ul_antenna"), ("dl", "bs_tx")):
        if name in problem.directions:
            shape = sizes[f"{name}_user"], sizes[tx], getattr(problem, f"streams_{name}")
            parts[f"{name}_precoders"] = 0.3 * gaussian(rng, *problem.drop_shape, *shape)
    if "element" in sizes:
        parts["theta"] = np.exp(2j * np.pi * rng.random((*problem.drop_shape, sizes["element"])))
    return irs.Design(**parts)


def drop(tree, index):
    return jax.tree.map(lambda array: np.asarray(array)[index], tree)


def assert_feasible(problem, design, slack=1e-5):
    if design.ul_precoders is not None:
        used = np.sum(np.abs(design.ul_precoders) ** 2, axis=(2, 3))
        assert np.all(used <= np.asarray(problem.power_ul) * (1 + slack))
    if design.dl_precoders is not None:
        used = np.sum(np.abs(design.dl_precoders) ** 2, axis=(1, 2, 3))
        assert np.all(used <= np.asarray(problem.power_bs) * (1 + slack))
    if design.theta is not None:
        np.testing.assert_allclose(np.abs(design.theta), 1, atol=slack)


def read_table(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def true_channels(problem, draws, seed=0):
    """Full draws `Ĥ + K^½ N (J^½)ᵀ` of each link of one drop, along a new first axis."""
    rng, channels = np.random.default_rng(seed), {}
    for name, link in jax.device_get(problem).links.items():
        error = gaussian(rng, draws, *link.estimate.shape)
        if link.error_rx is not None:
            error = np.linalg.cholesky(link.error_rx) @ error
        if link.error_tx is not None:
            error = error @ np.linalg.cholesky(link.error_tx).mT
        if link.error_profile is not None:
            roots = np.repeat(np.sqrt(link.error_profile), problem.elements_of_each_irs, -1)
            error = error * np.expand_dims(roots, -1 if name.endswith("irs") else -2)
        variance = 0 if link.error_var is None else link.error_var
        channels[name] = link.estimate + np.sqrt(variance)[..., None, None] * error
    return channels


def priors_of_drops(scenario, seed, indices):
    statistics = _statistics_chunk(distribution_of(scenario), seed, np.asarray(indices))
    return Training(scenario)._priors_at_places(True, *jax.device_get(statistics))


def water_filling(gains, weights=1, power=1):
    """The powers of separate channels that maximise their weighted sum rate."""

    def powers(log_level):
        return np.maximum(weights * np.exp(log_level) - 1 / gains, 0)

    return powers(brentq(lambda x: powers(x).sum() - power, -50, 50, xtol=1e-13))
