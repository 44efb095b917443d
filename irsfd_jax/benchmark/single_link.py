"""Time to 99.5 % of the best rate on one MIMO link, beside the projected gradient method."""

import time
from itertools import islice

import numpy as np
from jaxtyping import Complex, Float
from threadpoolctl import threadpool_limits

from irsfd_jax import api
from irsfd_jax.benchmark.projected_gradient import projected_gradient
from irsfd_jax.benchmark.sections import Bench, Rows
from irsfd_jax.channels.arrays import make_problem
from irsfd_jax.solvers.accelerated import Accelerated

Places = Float[np.ndarray, "_antenna 3"]
Channels = Complex[np.ndarray, "drop _rx _tx"]

_TARGET = 0.995
_PEERS_DROPS = 8
_PEERS_ITERATIONS = 500
_LIMITS = (4, 6, 8, 12, 16, 20, 24, 32, 40, 50, 70, 100, Accelerated().max_iterations)
_WAVELENGTH = 0.15
_NOISE = 1e-12


def single_link(bench: Bench) -> Rows:
    """Ours is timed on the whole batch, and judged on the drops that the peer solves."""
    direct, from_irs, to_irs = channels = _channels(bench.drops)
    judged = min(_PEERS_DROPS, bench.drops)
    with threadpool_limits(1):
        seconds, rates = np.mean([_climb(*(x[n] for x in channels)) for n in range(judged)], axis=0)
    links = {"bs_to_dl": direct[:, None], "irs_to_dl": from_irs[:, None], "bs_to_irs": to_irs}
    problem = make_problem(**links, power_bs=1, noise_dl=1, streams_dl=direct.shape[1])
    ours = {
        limit: float(
            api.rate_bound(problem, api.solve(problem, Accelerated(limit)))[:judged].mean()
        )
        for limit in _LIMITS
    }
    best = max(*ours.values(), rates[-1])
    count = (
        int(np.argmax(rates >= _TARGET * best)) if rates[-1] >= _TARGET * best else len(rates) - 1
    )
    marks = [
        ("projected gradient", n + 1, rates[n], 1e6 * seconds[n]) for n in (count, len(rates) - 1)
    ]
    enough = next((limit for limit, rate in ours.items() if rate >= _TARGET * best), _LIMITS[-1])
    for limit in (enough, _LIMITS[-1]):
        cost = bench.microseconds(api.solve, problem, Accelerated(limit))
        marks.append(("accelerated", limit, ours[limit], cost))
    return [
        {"solver": name, "most_iterations": limit, "percent_of_best": float(100 * rate / best)}
        | {
            "ms_per_drop": float(cost / 1e3),
            "times_as_fast_as_peer_to_target": float(marks[0][3] / cost),
        }
        for name, limit, rate, cost in marks
    ]


def _climb(*channels: Complex[np.ndarray, "_rx _tx"]) -> Float[np.ndarray, "2 iteration"]:
    """The time gone and the rate, after each iteration."""
    direct, from_irs, to_irs = channels
    start, climb = time.perf_counter(), projected_gradient(direct, from_irs, to_irs, 1)
    return np.array([(time.perf_counter() - start, x) for x in islice(climb, _PEERS_ITERATIONS)]).T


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
