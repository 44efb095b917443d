"""SLSQP on the plain equations of a downlink with exact channels and users of one antenna."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

import irsfd_jax as irs


def random_links(seed, drops, users=2, listeners=2, antennas=1, bs=4, elements=6, spread_db=0):
    """Each direct link and each hop to a node has any gain within `spread_db`."""
    rng = np.random.default_rng(seed)

    def fading(*shape, gain=1.0):
        levels = 10 ** (-spread_db * rng.random((*shape[:-2], 1, 1)) / 20) if shape[3:] else 1
        return levels * (gain / 2) ** 0.5 * (rng.normal(size=shape) + 1j * rng.normal(size=shape))

    return {
        "bs_to_dl": fading(drops, users, 1, bs),
        "irs_to_dl": fading(drops, users, 1, elements),
        "bs_to_irs": fading(drops, elements, bs, gain=1 / elements),
        "bs_to_listener": fading(drops, listeners, antennas, bs),
        "irs_to_listener": fading(drops, listeners, antennas, elements),
    }


def downlink(links, noise, **others):
    numbers = {"power_bs": 1, "noise_dl": noise, "noise_listener": noise, "streams_dl": 1}
    return irs.make_problem(**links | numbers | others)


def _measures(links, noise, streams, x):
    bs, elements = links["bs_to_irs"].shape[::-1]
    parts = x[: 2 * bs * streams].reshape(2, bs, streams)
    p, theta = parts[0] + 1j * parts[1], jnp.exp(1j * x[2 * bs * streams :][:elements])
    h, g = (
        (links[f"bs_to_{k}"] + links[f"irs_to_{k}"] * theta[None, None] @ links["bs_to_irs"]) @ p
        for k in ("dl", "listener")
    )
    heard, others = jnp.abs(h[:, 0]) ** 2, 1 - np.eye(len(h), streams)
    rates = jnp.log2(1 + jnp.diagonal(heard) / (noise + (heard * others).sum(axis=1)))

    def log2_det(kept):
        covariance = (g * kept[None, None]) @ g.conj().mT / noise
        return jnp.linalg.slogdet(jnp.eye(g.shape[1])[None] + covariance)[1] / np.log(2)

    leaks = log2_det(jnp.ones(streams))[None] - jax.vmap(log2_det)(others)
    return rates, leaks, (jnp.abs(g) ** 2).sum(axis=(1, 2)), (jnp.abs(p) ** 2).sum()


def _stated(kind, streams, links, noise, limits, x):
    """The value, and the slacks. A minimum or a maximum is a variable at the end of x."""
    rates, leaks, received, power = _measures(links, noise, streams, x)
    value, slacks = {
        "sum_rate": (rates.sum(), []),
        "least_power": (-jnp.log(power), []),
        "harvested_power": (received.sum(), []),
        "beampattern_gain": (x[-1], [received - x[-1]]),
        "secrecy_rate": ((rates - x[-len(rates) :]).sum(), [x[-len(rates) :, None] - leaks]),
    }[kind]
    of_limits = {
        "min_rate_dl": lambda least: rates - least,
        "min_received": lambda least: jnp.log(received / least),
        "max_received": lambda most: jnp.log(most / received),
    }
    slacks += [1 - power, *(of_limits[key](limit) for key, limit in limits.items())]
    return jnp.concatenate([jnp.ravel(each) for each in (-value, *slacks)])


_values = jax.jit(_stated, static_argnums=(0, 1))
_slopes = jax.jit(jax.jacfwd(_stated, 5), static_argnums=(0, 1))


def best_value(links, noise, kind, extra_streams, limits, starts, design=None):
    """Of one drop, from random starts and from any design. NaN if none is feasible."""
    (users, _, bs), elements = links["bs_to_dl"].shape, len(links["bs_to_irs"])
    rng, streams, found = np.random.default_rng(0), users + extra_streams, []
    firsts = [
        np.r_[
            rng.normal(size=2 * bs * streams) / (3 * bs * streams) ** 0.5, 7 * rng.random(elements)
        ]
        for _ in range(starts)
    ]
    if design is not None:
        extras = [design.extra_precoders] if extra_streams else []
        p = np.concatenate([*design.dl_precoders, *extras], axis=1)
        firsts.append(np.r_[p.real.ravel(), p.imag.ravel(), np.angle(design.theta)])
    with jax.enable_x64(True):
        values, slopes = (
            partial(lambda f, x: np.array(f(kind, streams, links, noise, limits, x)), f)
            for f in (_values, _slopes)
        )
        for first in firsts:
            _, leaks, received, _ = _measures(links, noise, streams, first)
            last = {"secrecy_rate": leaks.max(axis=1), "beampattern_gain": [received.min()]}
            x = minimize(
                lambda x: values(x)[0],
                np.r_[first, last.get(kind, [])],
                jac=lambda x: slopes(x)[0],
                constraints={
                    "type": "ineq",
                    "fun": lambda x: values(x)[1:],
                    "jac": lambda x: slopes(x)[1:],
                },
                method="SLSQP",
                options={"maxiter": 300, "ftol": 1e-7},
            ).x
            found += [-values(x)[0]] if values(x)[1:].min() > -1e-4 else []
    best = max(found, default=np.nan)
    return np.exp(-best) if kind == "least_power" else best
