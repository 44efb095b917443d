"""The default solver against textbook methods and its own simpler designs, on seeded scenarios."""

import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float
from threadpoolctl import threadpool_limits

from irsfd_jax import api
from irsfd_jax.benchmark import textbook
from irsfd_jax.benchmark.timing import Bench, Rows, median_seconds
from irsfd_jax.files.arrays import make_problem
from irsfd_jax.model.design import Design
from irsfd_jax.model.hardware import Hardware
from irsfd_jax.model.layout import LINK_AXES
from irsfd_jax.model.problem import Problem
from irsfd_jax.solvers.accelerated.solver import Accelerated

Rates = Float[np.ndarray, "scenario drop"]

PEERS = {"zero forcing": textbook.zero_forcing, "WMMSE": textbook.wmmse}
_LIMITS = (4, 8, 16, 32, 64, 128, 256, 512, 1024, Accelerated().max_iterations)

SCENARIOS, DROPS = 12, 8  # of a system, and of a scenario

_HARDWARE: dict[str, dict[str, Any]] = {
    "ideal": {},
    "one bit": {"phase_bits": 1},
    "two bits": {"phase_bits": 2},
    "lossy": {"min_amplitude": 0.2},
    "120 degrees": {"surface_response": 0.9 * np.exp(1j * np.deg2rad(np.linspace(0, 120, 13)))},
    "active": {},  # its levels follow each scenario
    "phase noise": {"phase_noise_deg": 10},
    "distortion": {"tx_distortion_db": -35, "rx_distortion_db": -35},
    "no IRS": {},
}
_KINDS = [*_HARDWARE, "ideal", "ideal"]
_DIRECTIONS = ["dl", "ul dl", "dl", "ul", "dl"]


class _Heat(NamedTuple):
    seed: int
    ours: Rates
    theirs: Rates
    speed: float | None = None  # their time, over ours to the same mean rate


def race(bench: Bench) -> Rows:
    heats = defaultdict(list)
    for seed in range(bench.race_systems):
        problem = problem_of(seed)
        ladder = {limit: our_rates(problem, Accelerated(limit)) for limit in _LIMITS}
        ours = ladder[_LIMITS[-1]]
        for name, peer in PEERS.items():
            theirs, seconds = peer_rates(problem, peer)
            limit = next((x for x in _LIMITS if ladder[x].mean() >= theirs.mean()), _LIMITS[-1])
            speed = seconds / _seconds(problem, Accelerated(limit), bench.repeats)
            heats[name].append(_Heat(seed, ours, theirs, speed))
        for name, theirs in simpler_rates(problem).items():
            heats[name].append(_Heat(seed, ours, theirs))
        jax.clear_caches()  # the programs of all systems would fill the memory
    return [{"rival": name} | _summary(own) for name, own in heats.items()]


def our_rates(problem: Problem, solver: Accelerated | None = None) -> Rates:
    return _rates(problem, api.solve(problem, solver).design)


def peer_rates(problem: Problem, peer: Callable[[Problem], Design]) -> tuple[Rates, float]:
    """The bounds of its designs, and the seconds that they took."""
    with threadpool_limits(1):
        start = time.perf_counter()
        design = peer(problem)
        seconds = time.perf_counter() - start
    return _rates(problem, design), seconds


def simpler_rates(problem: Problem) -> dict[str, Rates]:
    """Our own designs for narrower problems, which this problem allows too."""
    rates = {}
    if len(problem.directions) == 2:
        alone = [our_rates(problem.only(name)) for name in problem.directions]
        rates["one direction"] = np.maximum(*alone)
    if "element" in problem.sizes and not problem.hardware.effects:
        rates["one bit"] = our_rates(replace(problem, hardware=Hardware(phase_bits=1)))
    return rates


def _rates(problem: Problem, design: Design) -> Rates:
    return np.asarray(api.rate_bound(problem, design), float).reshape(-1, DROPS)


def _seconds(problem: Problem, solver: Accelerated, repeats: int) -> float:
    return median_seconds(lambda: api.solve(problem, solver), repeats)


def _summary(heats: list[_Heat]) -> dict[str, Any]:
    """Percentages are our rate over the rival's."""
    ours, theirs = np.stack([x.ours for x in heats]), np.stack([x.theirs for x in heats])
    drops, scenarios = 100 * ours / theirs, 100 * ours.mean(-1) / theirs.mean(-1)
    speeds = [heat.speed for heat in heats if heat.speed is not None]
    return {
        "scenarios": scenarios.size,
        "median_percent": float(np.median(scenarios)),
        "scenarios_under_99": int(np.sum(scenarios < 99)),
        "worst_scenario": float(scenarios.min()),
        "drops_under_99.5": int(np.sum(drops < 99.5)),
        "worst_drop": float(drops.min()),
        "median_speedup": float(np.median(speeds)) if speeds else None,
        "least_speedup": min(speeds, default=None),
        "worst_system": str(system_of(heats[scenarios.min(axis=1).argmin()].seed)),
    }


class System(NamedTuple):
    """What fixes the shapes, and so the compiled program."""

    sizes: dict[str, int]
    streams: dict[str, int]
    hardware: str

    def __str__(self) -> str:
        ends = {"ul": ("ul_antenna", "bs_rx"), "dl": ("bs_tx", "dl_antenna")}
        links = [
            f"{self.sizes[f'{name}_user']} {name} ({self.sizes[ends[name][0]]} to "
            f"{self.sizes[ends[name][1]]} antennas)"
            for name in self.streams
        ]
        return ", ".join([*links, f"{self.sizes['element']} elements", self.hardware])


def system_of(seed: int) -> System:
    """Hardware and directions take turns, so that few seeds meet all of them."""
    rng, hardware = np.random.default_rng([0, seed]), _KINDS[seed % len(_KINDS)]
    directions = _DIRECTIONS[seed % len(_DIRECTIONS)].split()
    sizes, streams = {"element": int(rng.choice([8, 16, 32, 64])) * (hardware != "no IRS")}, {}
    for name in directions:
        antennas = int(rng.choice([1, 1, 2]))
        users = [1, 2, 3] if len(directions) == 2 else [2, 3, 4, 6, 8][: 6 - antennas]
        sizes |= {f"{name}_user": int(rng.choice(users)), f"{name}_antenna": antennas}
        sizes["bs_rx" if name == "ul" else "bs_tx"] = int(rng.choice([2, 3, 4, 4, 6, 8]))
        streams[name] = int(rng.integers(1, antennas + 1))
    return System(sizes, streams, hardware)


def problem_of(seed: int, scenarios: int = SCENARIOS) -> Problem:
    """The drops of a system's first scenarios, one scenario after the other."""
    system = system_of(seed)
    each = [_scenario(system, np.random.default_rng([1, seed, n])) for n in range(scenarios)]
    arrays = {key: np.concatenate([x[key] for x in each]) for key in each[0]}
    streams = {f"streams_{name}": count for name, count in system.streams.items()}
    return make_problem(**arrays, **streams, **_HARDWARE[system.hardware])


def _scenario(system: System, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Powers are 1, and so is a user's gain over the IRS at random phases, before its path loss."""
    sizes, elements = system.sizes, system.sizes["element"]
    snr, rician = _from_db(rng.uniform(-5, 45)), rng.choice([0, 0, 1, 10, 100])
    direct = rng.choice([1e-12, 0.1, 1, 30]) if elements else 1
    nmse = rng.choice([0, float(_from_db(rng.uniform(-40, -10)))])
    spread_db, is_weighted = rng.choice([0, 10, 20]), rng.random() < 0.4
    users = {f"{name}_user": sizes[f"{name}_user"] for name in system.streams}
    losses = {axis: _from_db(rng.uniform(-spread_db, 0, (DROPS, n))) for axis, n in users.items()}
    gains = {"ul_to_bs": direct, "bs_to_dl": direct, "bs_to_bs": _from_db(rng.uniform(-20, 40))}
    gains |= {"ul_to_dl": _from_db(rng.uniform(-30, 10))}
    arrays: dict[str, np.ndarray] = {}
    for name, axes in LINK_AXES.items():
        if not all(sizes.get(axis) for axis in axes):
            continue
        gain = np.full(DROPS, gains[name] if name in gains else elements**-0.5)
        for axis in axes[:-2]:
            gain = gain[..., None] * losses[axis].reshape(DROPS, *[1] * (gain.ndim - 1), -1)
        fading = _fading(rng, (DROPS, *(sizes[axis] for axis in axes)), rician * ("irs" in name))
        arrays |= {name: np.sqrt(gain)[..., None, None] * fading, f"{name}_error_var": nmse * gain}
    for axis, count in users.items():
        weights = rng.uniform(0.2, 1, count) if is_weighted else np.ones(count)
        arrays[f"weight_{axis[:2]}"] = np.tile(weights, (DROPS, 1))
    if "ul_user" in users:
        arrays |= {"power_ul": np.ones_like(losses["ul_user"]), "noise_bs": np.full(DROPS, 1 / snr)}
    if "dl_user" in users:
        arrays |= {"power_bs": np.ones(DROPS), "noise_dl": np.ones_like(losses["dl_user"]) / snr}
    if system.hardware == "active":
        power = np.sqrt(elements) * _from_db(rng.uniform(-5, 25))
        arrays |= {"power_irs": np.full(DROPS, power), "noise_irs": np.full(DROPS, 0.1 / snr)}
    return arrays


def _fading(
    rng: np.random.Generator, shape: tuple[int, ...], rician: float
) -> Complex[np.ndarray, "*link rx tx"]:
    def steering(antennas: int) -> Complex[np.ndarray, "*link antenna"]:
        return np.exp(1j * np.pi * rng.uniform(-1, 1, (*shape[:-2], 1)) * np.arange(antennas))

    sight = steering(shape[-2])[..., None] * steering(shape[-1])[..., None, :]
    scattered = (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)
    return (np.sqrt(rician) * sight + scattered) / np.sqrt(1 + rician)


def _from_db(level: Any) -> Float[np.ndarray, "..."]:
    return np.asarray(10 ** (level / 10))
