"""Time to 99.5 % of the best rate on one MIMO link, beside the best simple script for it.

That is the projected gradient method of Perović, Tran, Di Renzo and Flanagan (arXiv:2008.09563) in
NumPy. It maximises `log det(I + Z Q Zᴴ)` for exact channels `Z = D + G diag(θ) B`.
"""

import time
from collections.abc import Iterator
from itertools import islice

import numpy as np
from jaxtyping import Complex, Float
from threadpoolctl import threadpool_limits

from irsfd_jax import api
from irsfd_jax.benchmark.timing import EQUAL_TERMS, Bench, Rows, on_equal_terms
from irsfd_jax.files.arrays import make_problem
from irsfd_jax.reference import Matrix, Theta, h
from irsfd_jax.solvers.accelerated.solver import Accelerated

Places = Float[np.ndarray, "_antenna 3"]
Channels = Complex[np.ndarray, "drop _rx _tx"]

_TARGET = 0.995
_PEERS_DROPS = 8
_PEERS_ITERATIONS = 500
_LIMITS = (4, 6, 8, 12, 16, 20, 24, 32, 40, 50, 70, 100, Accelerated().max_iterations)
_WAVELENGTH = 0.15
_NOISE = 1e-12

_FIRST_STEP = 1e4
_SMALLEST_STEP = 1e-9
_SUFFICIENT_GAIN = 1e-5


def single_link(bench: Bench) -> Rows:
    """Ours is timed on the whole batch, and judged on the drops that the peer solves."""
    direct, from_irs, to_irs = channels = _channels(bench.drops)
    judged = min(_PEERS_DROPS, bench.drops)
    with threadpool_limits(1):
        runs = [_timed_rates(*(x[drop] for x in channels)) for drop in range(judged)]
    seconds, rates = np.mean(runs, axis=0)
    links = {"bs_to_dl": direct[:, None], "irs_to_dl": from_irs[:, None], "bs_to_irs": to_irs}
    problem = make_problem(**links, power_bs=1, noise_dl=1, streams_dl=direct.shape[1])
    solutions = {limit: api.solve(problem, Accelerated(limit)) for limit in _LIMITS}
    ours = {k: float(api.rate_bound(problem, x)[:judged].mean()) for k, x in solutions.items()}
    best = max(*ours.values(), rates[-1])
    last = len(rates) - 1
    count = next((n for n, rate in enumerate(rates) if rate >= _TARGET * best), last)
    marks = [("projected gradient", n + 1, rates[n], 1e6 * seconds[n]) for n in (count, last)]
    enough = next((limit for limit, rate in ours.items() if rate >= _TARGET * best), _LIMITS[-1])
    for limit in (enough, _LIMITS[-1]):
        cost = bench.microseconds(api.solve, problem, Accelerated(limit))
        marks.append(("accelerated", limit, ours[limit], cost))
    rows = [
        {"solver": name, "most_iterations": limit, "percent_of_best": 100 * rate / best}
        | {"ms_per_drop": cost / 1e3, "times_as_fast_as_peer_to_target": marks[0][3] / cost}
        | dict.fromkeys(EQUAL_TERMS)
        for name, limit, rate, cost in marks
    ]
    rows[2] |= on_equal_terms(problem, Accelerated(enough), seconds[count], bench.repeats)
    return rows


def _timed_rates(D: Matrix, G: Matrix, B: Matrix) -> Float[np.ndarray, "2 iteration"]:
    """The time gone and the rate, after each iteration."""
    start, rates = time.perf_counter(), projected_gradient(D, G, B, 1)
    return np.array([(time.perf_counter() - start, x) for x in islice(rates, _PEERS_ITERATIONS)]).T


def _channels(drops: int) -> tuple[Channels, Channels, Channels]:
    """D, G and B of that paper's outdoor link, 8 × 4 antennas with 225 elements, at unit noise."""
    rng = np.random.default_rng(0)

    def line(count: int, axis: int) -> Places:
        return np.outer(np.arange(count) - (count - 1) / 2, np.eye(3)[axis]) * _WAVELENGTH / 2

    def rician(rx: Places, tx: Places, gain: float) -> Channels:
        distances = np.linalg.norm(rx[:, None] - tx, axis=-1)
        real, imaginary = rng.standard_normal((2, drops, *distances.shape))
        sight = np.exp(-2j * np.pi * distances / _WAVELENGTH)
        return np.sqrt(gain / 2) * (sight + (real + 1j * imaginary) / np.sqrt(2))

    bs, user = np.add(line(8, 1), [0, 20, 0]), np.add(line(4, 1), [500, 100, 0])
    irs = np.add((line(15, 0)[:, None] + line(15, 2)).reshape(-1, 3), [40, 0, 0])
    direct_gain = 10**-3.846 * np.hypot(500, 80) ** -3
    return (
        rician(user, bs, direct_gain / _NOISE),
        rician(user, irs, 10**-15.706 / _NOISE),
        rician(irs, bs, 1),
    )


def projected_gradient(D: Matrix, G: Matrix, B: Matrix, power: float) -> Iterator[float]:
    """The rate in bit/s/Hz after each iteration, without end. D and G are over the noise's root."""
    # Their scaling, by which one step size suits both θ and Q.
    k = 10 * max(1, power**-0.5) * np.sqrt(np.linalg.norm(D, 2) / np.linalg.norm(G @ B, 2))
    D, power = D / k, power * k**2

    def at(theta: Theta, Q: Matrix) -> tuple[Matrix, Matrix, float]:
        Z = D + (G * theta) @ B
        R = np.eye(len(Z)) + Z @ Q @ h(Z)
        return Z, R, np.linalg.slogdet(R)[1]

    theta, Q = np.full(len(B), 1 / k, complex), power / B.shape[1] * np.eye(B.shape[1])
    (Z, R, rate), step = at(theta, Q), _FIRST_STEP
    while True:
        KZ = np.linalg.solve(R, Z)
        d_theta, d_Q = np.sum((h(G) @ (KZ @ Q)) * B.conj(), axis=1), h(Z) @ KZ  # the gradients
        while step > _SMALLEST_STEP:
            target = theta + step * d_theta
            tried = target / (k * np.abs(target)), _nearest_covariance(Q + step * d_Q, power)
            moved = np.linalg.norm(tried[0] - theta) ** 2 + np.linalg.norm(tried[1] - Q) ** 2
            if (new := at(*tried))[2] >= rate + _SUFFICIENT_GAIN * moved:
                (theta, Q), (Z, R, rate) = tried, new
                break
            step /= 2
        yield float(rate / np.log(2))


def _nearest_covariance(Y: Matrix, power: float) -> Matrix:
    """The nearest Q ⪰ 0 with `Tr Q ≤ power`: the eigenvalues fall by one level, and stop at 0."""
    values, V = np.linalg.eigh(Y)
    level = max(0, np.max((np.cumsum(values[::-1]) - power) / np.arange(1, len(values) + 1)))
    return (V * np.maximum(values - level, 0)) @ h(V)
