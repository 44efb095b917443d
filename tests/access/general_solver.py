"""SLSQP on the plain equations of one direction, for users of one antenna and for every order."""

from functools import partial
from itertools import permutations

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

import irsfd_jax as irs
from tests.helpers import gaussian


def random_links(seed, drops, users, antennas, elements, spread_db=0, error=0.0, snr_db=20):
    """Each user's two paths have any gain within `spread_db`, and its direct link has errors."""
    rng = np.random.default_rng(seed)
    direct, reflected = 10 ** (-spread_db * rng.random((2, drops, users, 1)) / 20)
    return {
        "d": direct * gaussian(rng, drops, users, antennas),
        "g": reflected * gaussian(rng, drops, users, elements),
        "b": gaussian(rng, drops, elements, antennas) / max(elements, 1) ** 0.5,
        "error": error * direct[..., 0] ** 2,
        "noise": np.full(drops, 10 ** (-snr_db / 10)),
        "weights": np.ones((drops, users)),
    }


def problem_of(links, access, objective="sum_rate", least=0.0, is_uplink=False):
    d, g, b, error, noise, weights = links.values()
    if is_uplink or access == "sic":
        arrays = {"ul_to_bs": d[..., None], "ul_to_irs": g[..., None], "irs_to_bs": b.mT}
        arrays |= {"ul_to_bs_error_var": error, "power_ul": 1, "noise_bs": noise[0]}
        arrays |= {"streams_ul": 1, "weight_ul": weights, "access_ul": access, "min_rate_ul": least}
    else:
        arrays = {"bs_to_dl": d[:, :, None], "irs_to_dl": g[:, :, None], "bs_to_irs": b}
        arrays |= {"bs_to_dl_error_var": error, "power_bs": 1, "noise_dl": noise[0]}
        arrays |= {"streams_dl": 1, "weight_dl": weights, "access_dl": access, "min_rate_dl": least}
    return irs.make_problem(**{k: x for k, x in arrays.items() if np.size(x)}, objective=objective)


def _stated(access, kind, links, least, x):
    """The value and the slacks, for users in the order of decoding. Rates are variables too."""
    (users, antennas), elements = links["d"].shape, len(links["b"])
    phases, rates, shares, (worst,), entries = jnp.split(x, np.cumsum([elements, users, users, 1]))
    h = links["d"] + links["g"] * jnp.exp(1j * phases)[None] @ links["b"]
    if access == "sic":
        powers, white = entries**2, links["noise"] + entries**2 @ links["error"]
        later = np.triu(np.ones((users + 1, users))) * powers[None]
        covariances = jnp.einsum("ik,ka,kb->iab", later / white, h, h.conj())
        sizes = jnp.linalg.slogdet(jnp.eye(antennas)[None] + covariances)[1] / np.log(2)
        slacks = [sizes[:-1] - sizes[1:] - rates, 1 - powers]
    else:
        p = (entries[::2] + 1j * entries[1::2]).reshape(antennas, -1)
        heard, powers = jnp.abs(h @ p) ** 2, jnp.abs(p) ** 2
        white = links["noise"] + links["error"] * powers.sum()
        if access == "noma":
            sizes = jnp.log2(white[:, None] + heard @ np.tril(np.ones((users, users + 1))))
            slacks = [(sizes[:, :-1] - sizes[:, 1:] - rates[None])[np.tril_indices(users)]]
        else:
            rest = white + heard[:, :users].sum(axis=1)
            private = jnp.log2(
                rest / (white + (heard * (1 - np.eye(users, users + 1)))[:, :-1].sum(1))
            )
            common = jnp.log2(1 + heard[:, -1] / rest)
            slacks = [private + shares - rates, shares, common - shares.sum()]
        slacks.append(1 - powers.sum())
    weights = links["weights"]
    value = {
        "sum_rate": weights @ rates,
        "max_min": worst,
        "proportional_fair": weights @ jnp.log(jnp.maximum(rates, 1e-3)) / weights.sum(),
        "least_power": -jnp.log(powers.sum()),
    }[kind]
    slacks += [rates - least, *[rates - weights * worst] * (kind == "max_min")]
    return jnp.concatenate([jnp.ravel(each) for each in (-value, *slacks)])


_values = jax.jit(_stated, static_argnums=(0, 1))
_slopes = jax.jit(jax.jacfwd(_stated, 4), static_argnums=(0, 1))


def best_value(links, access, kind, least, starts):
    """Of one drop, with so many starts for each order. NaN if none is feasible."""
    (users, antennas), elements = links["d"].shape, len(links["b"])
    orders = [range(users)] if access == "rsma" else permutations(range(users))
    count = users if access == "sic" else 2 * antennas * (users + (access == "rsma"))
    rng, found = np.random.default_rng(0), []
    with jax.enable_x64(True):
        for order in [list(x) for x in orders] * starts:
            own = links | {key: links[key][order] for key in ("d", "g", "error", "weights")}
            values, slopes = (
                partial(lambda f, own, x: np.array(f(access, kind, own, least, x)), f, own)
                for f in (_values, _slopes)
            )
            entries = rng.random(count) if access == "sic" else rng.normal(size=count) / count**0.5
            x = minimize(
                lambda x, f=values: f(x)[0],
                np.r_[7 * rng.random(elements), np.full(2 * users + 1, 0.1), entries],
                jac=lambda x, f=slopes: f(x)[0],
                constraints={
                    "type": "ineq",
                    "fun": lambda x, f=values: f(x)[1:],
                    "jac": lambda x, f=slopes: f(x)[1:],
                },
                method="SLSQP",
                options={"maxiter": 300, "ftol": 1e-7},
            ).x
            found += [-values(x)[0]] if values(x)[1:].min() > -1e-4 else []
    best = max(found, default=np.nan)
    return {"least_power": np.exp(-best), "proportional_fair": np.exp(best)}.get(kind, best)
