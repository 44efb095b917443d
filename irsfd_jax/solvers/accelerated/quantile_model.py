"""A smooth model of each user's quantile: a sample average approximation, on fixed draws.

After a receiver's filters, the errors add a small matrix to the signals, with an entry for each
filter and stream. The model takes that as Gaussian, with its true covariances over the streams and
over the filters. So a draw's cost does not grow with the IRS. Draws are the last axis.
With successive decoding, each decoding stands for a user.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from irsfd_jax.core import irs_rows
from irsfd_jax.core.band import band_index, band_mean
from irsfd_jax.core.covariance import Arrival, Covariance
from irsfd_jax.core.decoding import StreamTable
from irsfd_jax.core.flows import Beams, by_node, first_streams
from irsfd_jax.core.folding import arrivals
from irsfd_jax.core.goal import OutageTarget
from irsfd_jax.core.linalg import cholesky, hermitian, identity_like, product
from irsfd_jax.core.mmse import mmse
from irsfd_jax.core.network import Network
from irsfd_jax.core.rates import OfDecodings, heard_by_users, ideal_rates
from irsfd_jax.core.surfaces.elements import Phases

Filters = Complex[Array, "user filter antenna"]
Drawn = Float[Array, "user _m _n 2 draw"]  # a complex matrix for each user and draw

_DRAWS, _FEW_DRAWS = 1024, 256  # the second where a draw is dear
_LEAST_LEVEL = 0.04  # too few draws lie below a lower quantile, so the errors are enlarged instead
_TAIL = 0.6  # a quantile's distance grows as this power of ln(1 / ε): 0.5 far out, and more before
_WIDTH = 0.15  # of the kernel, over the rates' deviation
_NEWTON_STEPS = 4
_KNEE = 0.02  # of the bound: below it, the model rounds off the cut at 0
_RIDGE = 1e-4  # keeps the root of a singular covariance smooth
_FAINT = 1e-12  # a power, where the mean of all that disturbs is 1


def modelled_quantiles(
    target: OutageTarget, network: Network, beams: Beams, theta: Phases
) -> OfDecodings:
    """Where the true one is cut off at 0, this one still grows with the bound."""
    arriving = arrivals(network, beams, theta)
    heard = heard_by_users(network, beams, arriving)
    level = jnp.maximum(target.share, _LEAST_LEVEL)
    enlarged = (jnp.log(target.share) / jnp.log(level)) ** _TAIL
    seen = [_seen(at, x.shape[1], target.is_ideal) for at, x in zip(heard, beams, strict=False)]
    is_dear = network.subcarriers or max(x.shape[1] for x, _ in seen) > 2
    draws, each = _FEW_DRAWS if is_dear else _DRAWS, []
    served = network.served(tuple(filters for filters, _ in seen))
    for n, (flow, (filters, mean)) in enumerate(zip(network.flows, seen, strict=True)):
        table = network.stream_table(n, beams, arriving[flow.receiver].signals.shape[1])

        def errors_of(beams: Beams, r: int = flow.receiver, table: Any = table) -> Covariance:
            errors = arrivals(network, beams, theta)[r].scattered
            return jax.tree.map(table.for_each, errors) if table else errors

        over_streams = _over_streams(network, beams, errors_of, served[n])
        shape = _through(errors_of(beams), served[n])
        shape /= (jnp.linalg.trace(shape).real + _FAINT)[:, None, None]
        first, streams = first_streams(beams)[n], over_streams.shape[1]
        rows = _in_order(mean, first, flow.streams, table)
        mean, fixed = (
            rows[..., :streams],
            product(rows[..., streams:], hermitian(rows[..., streams:])),
        )
        fixed += _through(heard[n].scattered, filters)
        fixed -= shape * jnp.linalg.trace(over_streams).real[:, None, None]
        signals = _drawn(mean, _root(shape), enlarged * _root(over_streams), draws)
        if target.is_ideal:
            each.append(_ideal_rates(*_parted(signals, first, flow.streams, table), fixed))
        else:  # what the rate is above the bound
            each.append(-_log2_pivots(_covariance(signals, fixed)).sum(axis=1))
    bounds, rates = (band_mean(jnp.concatenate(x)) for x in (ideal_rates(heard, beams), each))
    found = _smooth_quantiles(rates, level) + (0 if target.is_ideal else bounds)
    found = (found + jnp.hypot(found, 2 * _KNEE * bounds + _FAINT)) / 2
    return jnp.split(found, np.cumsum(list(map(len, each)))[:-1])


def _seen(heard: Arrival, own: int, is_ideal: bool) -> tuple[Filters, Complex[Array, "user _ _n"]]:
    """Filters after which the mean of all that disturbs is I, and the signals that they pass.

    With MMSE combiners, the own streams count by their error.
    """
    if not is_ideal:
        solved = mmse(heard.signals, heard.scattered, own)
        return solved.root_times_filter(), solved.weighted_error(heard.signals)
    others = heard.signals[:, :-own]
    whitener = (heard.scattered + Covariance.of(product(others.mT, others.conj()))).whitener()
    filters = whitener.precede(identity_like(heard.signals.mT))
    return filters, product(filters, heard.signals.mT)


def _over_streams(
    network: Network, beams: Beams, errors_of: Callable[[Beams], Covariance], filters: Filters
) -> Complex[Array, "user stream stream"]:
    """The power through the filters is `Σ p X pᴴ`, so its gradient gives each `p_i X p_jᴴ`."""
    gradients = jax.jacrev(lambda x: errors_of(x).power_through(filters))(beams)

    def of_user(own: Beams) -> Array:
        blocks = []
        for rows, gradient, flow in zip(beams, own, network.senders_of(beams), strict=True):
            nodes = len(network.power[flow.sender])
            blocks += list(product(by_node(rows, nodes), by_node(gradient, nodes).mT))
        return jax.scipy.linalg.block_diag(*blocks) / 2

    return jax.vmap(of_user)(gradients)


def _through(covariance: Covariance, filters: Filters) -> Complex[Array, "user filter filter"]:
    return product(covariance.after(filters), hermitian(filters))


def _in_order(
    mean: Complex[Array, "user filter n"], first: int, own: int, table: StreamTable | None
) -> Complex[Array, "user filter _stream"]:
    """The way back from `listen`, or from the table's `heard`. Any distortion comes last."""
    if table:
        return mean[..., :-own] + product(mean[..., -own:], table.picks)
    return jnp.stack([jnp.roll(x, first + (n + 1) * own, axis=-1) for n, x in enumerate(mean)])


def _root(covariance: Complex[Array, "user n n"]) -> Complex[Array, "user n n"]:
    return cholesky(covariance + identity_like(covariance) * (_RIDGE * covariance.real + _FAINT))


def _drawn(mean: Array, over_filters: Array, over_streams: Array, draws: int) -> Drawn:
    users, filters, streams = mean.shape
    both = over_filters[:, :, None, :, None] * over_streams[:, None, :, None, :]
    normals = jnp.asarray(_normals(filters * streams, draws), float)
    if (subcarrier := band_index()) is not None:  # their errors are independent
        normals = jnp.roll(normals, subcarrier, axis=-1)
    errors = irs_rows.combine(both.reshape(-1, filters * streams), normals)
    return errors.reshape(users, filters, streams, 2, draws) + _for_all_draws(mean)


@cache
def _normals(count: int, draws: int) -> Float[np.ndarray, "count 2 draw"]:
    """CN(0, 1), from Sobol's points, which cover the space more evenly than random ones."""
    from scipy.special import erfinv
    from scipy.stats import qmc

    rng = np.random.default_rng(0)
    points = rng.permutation(qmc.Sobol(2 * count, seed=rng).random(draws))
    return erfinv(2 * points.clip(1e-9) - 1).T.reshape(count, 2, draws)  # type: ignore[no-any-return]


def _for_all_draws(matrix: Complex[Array, "user m n"]) -> Float[Array, "user m n 2 1"]:
    return irs_rows.from_complex(matrix[..., None])


def _covariance(signals: Drawn, fixed: Complex[Array, "user m m"]) -> Drawn:
    outer = irs_rows.multiply(signals[:, :, None], irs_rows.conjugate(signals)[:, None])
    return outer.sum(axis=3) + _for_all_draws(fixed)


def _parted(signals: Drawn, first: int, own: int, table: StreamTable | None) -> tuple[Any, Any]:
    """The streams that disturb an ideal receiver, and those that it wants."""
    users, _, streams, _, _ = signals.shape
    if table:
        is_other, picks = table.others[:, :streams], table.picks[:, None, :, :streams, None, None]
        wanted = jnp.sum(picks * signals[:, :, None], axis=3)
    else:
        is_other = (np.arange(streams)[None] - first) // own != np.arange(users)[:, None]
        wanted = jnp.stack([x[:, first + n * own :][:, :own] for n, x in enumerate(signals)])
    return signals * is_other[:, None, :, None, None], wanted


def _ideal_rates(others: Drawn, wanted: Any, fixed: Array) -> Float[Array, "user draw"]:
    """`log2 det(I + Sᴴ T⁻¹ S)` is in the last pivots of `[[T, S], [Sᴴ, −I]]`."""
    users, _, own, _, draws = wanted.shape
    top = jnp.concatenate([_covariance(others, fixed), wanted], 2)
    corner = jnp.broadcast_to(_for_all_draws(-jnp.eye(own)[None] + 0j), (users, own, own, 2, draws))
    bottom = jnp.concatenate([irs_rows.conjugate(wanted).swapaxes(1, 2), corner], axis=2)
    return _log2_pivots(jnp.concatenate([top, bottom], axis=1))[:, -own:].sum(axis=1)


def _log2_pivots(matrix: Drawn) -> Float[Array, "user _pivot draw"]:
    each = []
    for _ in range(matrix.shape[1]):
        pivot = matrix[:, :1, :1, :1]
        each.append(jnp.log(jnp.abs(pivot[:, 0, 0, 0]) + _FAINT) / math.log(2))
        matrix = matrix[:, 1:, 1:] - irs_rows.multiply(matrix[:, 1:, :1], matrix[:, :1, 1:] / pivot)
    return jnp.stack(each, axis=1)


def _smooth_quantiles(
    rates: Float[Array, "user draw"], level: Float[Array, ""]
) -> Float[Array, " user"]:
    """Where a kernel estimate of the distribution function meets the level, by Newton's method."""
    mean = rates.mean(axis=1)
    width = _WIDTH * jnp.sqrt(jnp.mean((rates - mean[:, None]) ** 2, axis=1) + _FAINT)
    scaled = (rates - mean[:, None]) / width[:, None]

    def newton_step(scaled: Array, found: Array) -> Array:
        below = jax.nn.sigmoid(found[:, None] - scaled)
        share, density = (x.mean(axis=1) + _FAINT for x in (below, below * (1 - below)))
        step = jnp.log(level / share) * lax.stop_gradient(share / density)
        return found + jnp.clip(step, -1 / _WIDTH, 1 / _WIDTH)

    held = lax.stop_gradient(scaled)
    found = jnp.zeros_like(mean) + lax.stop_gradient(jnp.log(2 * level)) * 0.7 / _WIDTH
    found = lax.fori_loop(0, _NEWTON_STEPS, lambda _, x: newton_step(held, x), found)
    return mean + width * newton_step(scaled, lax.stop_gradient(found))
