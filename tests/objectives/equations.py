"""The objectives and their known optima in plain NumPy. They share no code with the package's."""

from dataclasses import replace

import numpy as np

from irsfd_jax import reference
from tests.helpers import drop


def dense_user_bounds(problem, design):
    """Each user's bound is the sum rate where it alone has a weight."""
    counts = {f"weight_{x}": problem.sizes[f"{x}_user"] for x in problem.directions}

    def bound(index, user):
        weights = np.split(np.arange(sum(counts.values())) == user, np.cumsum([*counts.values()]))
        alone = replace(drop(problem, index), **dict(zip(counts, weights, strict=False)))
        return reference.combiners_and_bound(alone, drop(design, index))[1]

    users = range(sum(counts.values()))
    return np.array([[bound(i, k) for k in users] for i in range(problem.drop_shape[0])])


def user_powers(design):
    given = [x for x in (design.ul_precoders, design.dl_precoders) if x is not None]
    return np.concatenate([np.sum(np.abs(x) ** 2, axis=(-2, -1)) for x in given], axis=-1)


def value(kind, rates, weights, power, consumed):
    counts = weights > 0
    return {
        "sum_rate": rates @ weights,
        "max_min": np.min(rates[:, counts] / weights[counts], axis=1),
        "proportional_fair": np.prod(rates ** (weights / weights.sum()), axis=1),
        "energy_efficiency": rates @ weights / consumed,
        "least_power": power,
    }[kind]


def least_downlink_power(channels, sinrs, most=1e30):
    """By the fixed point of uplink-downlink duality. The noise is 1."""
    dual, outer = np.zeros(len(channels)), np.einsum("ki,kj->kij", channels.conj(), channels)
    while dual.sum() < most:
        heard = dual[:, None, None] * outer
        others = np.eye(channels.shape[1]) + np.einsum("kj,jab->kab", 1 - np.eye(len(dual)), heard)
        gains = np.einsum(
            "ki,ki->k", channels, np.linalg.solve(others, channels.conj()[..., None])[..., 0]
        )
        before, dual = dual, sinrs / gains.real
        if np.all(dual - before <= 1e-9 * dual):
            return dual.sum()
    return np.inf


def highest_common_rate(channels, weights, power):
    low, high = 0, 60 / weights.max()
    for _ in range(26):
        middle = (low + high) / 2
        fits = least_downlink_power(channels, 2 ** (middle * weights) - 1, power) <= power
        low, high = (middle, high) if fits else (low, middle)
    return low
