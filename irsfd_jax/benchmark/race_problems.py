"""The seeded problems of the race. A system fixes the shapes, and a scenario the levels."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex

from irsfd_jax.files.arrays import make_problem
from irsfd_jax.model.layout import LINK_AXES
from irsfd_jax.model.problem import Problem
from irsfd_jax.units import from_db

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
_FREE_DIRECTIONS = ["ul dl", "ul dl", "dl", "ul dl", "ul dl", "ul"]
_FREE_RANGE_DB = 60  # of each link's gain, and of the SNR


class System(NamedTuple):
    """What fixes the shapes, and so the compiled program."""

    sizes: dict[str, int]
    streams: dict[str, int]
    hardware: str
    has_free_gains: bool

    def __str__(self) -> str:
        ends = {"ul": ("ul_antenna", "bs_rx"), "dl": ("bs_tx", "dl_antenna")}
        links = [
            f"{self.sizes[f'{name}_user']} {name} ({self.sizes[ends[name][0]]} to "
            f"{self.sizes[ends[name][1]]} antennas)"
            for name in self.streams
        ]
        return ", ".join([*links, f"{self.sizes['element']} elements", self.hardware])


def system_of(seed: int, has_free_gains: bool = False) -> System:
    """Hardware and directions take turns, so that few seeds meet all of them."""
    rng, hardware = np.random.default_rng([0, seed]), _KINDS[seed % len(_KINDS)]
    hardware, turns = ("ideal", _FREE_DIRECTIONS) if has_free_gains else (hardware, _DIRECTIONS)
    directions = turns[seed % len(turns)].split()
    sizes, streams = {"element": int(rng.choice([8, 16, 32, 64])) * (hardware != "no IRS")}, {}
    for name in directions:
        antennas = int(rng.choice([1, 1, 2]))
        users = [1, 2, 3] if len(directions) == 2 else [2, 3, 4, 6, 8][: 6 - antennas]
        sizes |= {f"{name}_user": int(rng.choice(users)), f"{name}_antenna": antennas}
        sizes["bs_rx" if name == "ul" else "bs_tx"] = int(rng.choice([2, 3, 4, 4, 6, 8]))
        streams[name] = int(rng.integers(1, antennas + 1))
    return System(sizes, streams, hardware, has_free_gains)


def problem_of(seed: int, scenarios: int = SCENARIOS, has_free_gains: bool = False) -> Problem:
    """The drops of a system's first scenarios, one scenario after the other."""
    system = system_of(seed, has_free_gains)
    each = [scenario_of(system, np.random.default_rng([1, seed, n])) for n in range(scenarios)]
    arrays = {key: np.concatenate([x[key] for x in each]) for key in each[0]}
    streams = {f"streams_{name}": count for name, count in system.streams.items()}
    return make_problem(**arrays, **streams, **_HARDWARE[system.hardware])


def scenario_of(system: System, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Powers are 1, and so is a user's gain over the IRS at random phases, before its path loss."""
    sizes, elements = system.sizes, system.sizes["element"]
    snr, rician = from_db(rng.uniform(-5, 45)), rng.choice([0, 0, 1, 10, 100])
    direct = rng.choice([1e-12, 0.1, 1, 30]) if elements else 1
    nmse = rng.choice([0, float(from_db(rng.uniform(-40, -10)))])
    spread_db, is_weighted = rng.choice([0, 10, 20]), rng.random() < 0.4
    users = {f"{name}_user": sizes[f"{name}_user"] for name in system.streams}
    losses = {axis: from_db(rng.uniform(-spread_db, 0, (DROPS, n))) for axis, n in users.items()}
    gains = {"ul_to_bs": direct, "bs_to_dl": direct, "bs_to_bs": from_db(rng.uniform(-20, 40))}
    gains |= {"ul_to_dl": from_db(rng.uniform(-30, 10))}
    noises = dict.fromkeys(("ul", "dl"), 1 / snr)
    if system.has_free_gains:
        gains, noises = _free_levels(rng, elements)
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
        ones = np.ones_like(losses["ul_user"])
        arrays |= {"power_ul": ones, "noise_bs": np.full(DROPS, noises["ul"])}
    if "dl_user" in users:
        ones = np.ones_like(losses["dl_user"])
        arrays |= {"power_bs": np.ones(DROPS), "noise_dl": ones * noises["dl"]}
    if system.hardware == "active":
        power = np.sqrt(elements) * from_db(rng.uniform(-5, 25))
        arrays |= {"power_irs": np.full(DROPS, power), "noise_irs": np.full(DROPS, 0.1 / snr)}
    return arrays


def _free_levels(rng: np.random.Generator, elements: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """Each link's gain, and each direction's noise. Two hops span the range of one direct link."""
    gains = {name: from_db(_FREE_RANGE_DB * rng.uniform(-0.5, 0.5)) for name in LINK_AXES}
    gains |= {name: np.sqrt(gain / elements) for name, gain in gains.items() if "irs" in name}
    snr = from_db(rng.uniform(0, _FREE_RANGE_DB))
    up = gains["ul_to_bs"] + elements * gains["ul_to_irs"] * gains["irs_to_bs"]
    down = gains["bs_to_dl"] + elements * gains["bs_to_irs"] * gains["irs_to_dl"]
    return gains, {"ul": up / snr, "dl": down / snr}


def _fading(
    rng: np.random.Generator, shape: tuple[int, ...], rician: float
) -> Complex[np.ndarray, "*link rx tx"]:
    def steering(antennas: int) -> Complex[np.ndarray, "*link antenna"]:
        return np.exp(1j * np.pi * rng.uniform(-1, 1, (*shape[:-2], 1)) * np.arange(antennas))

    sight = steering(shape[-2])[..., None] * steering(shape[-1])[..., None, :]
    scattered = (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)
    return (np.sqrt(rician) * sight + scattered) / np.sqrt(1 + rician)


class Cells(NamedTuple):
    """The shapes of a downlink with several stations."""

    stations: int
    antennas: int
    users: int
    cluster_size: int
    user_antennas: int
    streams: int
    elements: int


def cells_of(seed: int) -> Cells:
    """Cells, joint transmission and clusters of two take turns."""
    rng = np.random.default_rng([seed, 2])
    stations = int(rng.choice([3, 4, 6] if seed % 3 == 2 else [2, 3, 4]))
    antennas, receiving = int(rng.choice([1, 2, 4])), int(rng.choice([1, 1, 2]))
    size, users = (1, stations, 2)[seed % 3], int(rng.integers(stations, 2 * stations + 1))
    streams = int(rng.integers(1, min(receiving, size * antennas) + 1))
    return Cells(stations, antennas, users, size, receiving, streams, int(rng.choice([0, 16, 32])))


def cells_problem(seed: int) -> Problem:
    """Four scenarios, at up to 60 dB. The gains span 30 dB, and the stations' limits 10 dB."""
    rng, shape = np.random.default_rng([seed, 3]), cells_of(seed)
    stations, antennas, users, size, receiving, streams, elements = shape
    drops = 4 * DROPS

    def levels(low: float, high: float, *each: int) -> np.ndarray:
        return np.repeat(10 ** (rng.uniform(low, high, (4, *each)) / 10), DROPS, axis=0)

    def fading(gains: np.ndarray, *each: int) -> np.ndarray:
        parts = rng.normal(size=(2, drops, *each))
        return np.asarray(np.sqrt(gains / 2) * (parts[0] + 1j * parts[1]))

    gains, tx = levels(-30, 0, users, stations), stations * antennas
    arrays = {"bs_to_dl": fading(gains.repeat(antennas, -1)[:, :, None], users, receiving, tx)}
    if elements:
        to_irs = levels(-10, 0, 1, stations).repeat(antennas, -1) * levels(-30, 0, 1, 1) / elements
        arrays["bs_to_irs"] = fading(to_irs, elements, tx)
        arrays["irs_to_dl"] = fading(levels(-10, 0, users, 1, 1), users, receiving, elements)
    if size < stations:
        arrays["dl_serving"] = gains >= np.sort(gains)[..., -size, None]
    errors = levels(-30, -10, 1).repeat(users, 1) * (np.arange(drops) // DROPS % 2)[:, None]
    return make_problem(
        **arrays,
        bs_to_dl_error_var=errors,
        bs_to_dl_error_by_station=gains,
        bs_count=stations,
        power_bs=levels(-10, 0, stations),
        noise_dl=levels(-60, -10, 1).repeat(users, 1),
        weight_dl=levels(-3, 3, users),
        streams_dl=streams,
    )
