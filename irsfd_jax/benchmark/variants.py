"""The sections that solve variants of a system. A new one is a row of `GRIDS`."""

import statistics
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial, reduce
from itertools import product
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from irsfd_jax import api
from irsfd_jax.benchmark.timing import SOLVERS, Bench, Rows, peak_mb, reserved_mb, seconds, timed
from irsfd_jax.drawing import draw_problem
from irsfd_jax.engine.batching import map_drops
from irsfd_jax.engine.kernels import statistical_chunk
from irsfd_jax.model.hardware import STARS, Hardware
from irsfd_jax.model.layout import ACCESS
from irsfd_jax.model.objective_settings import Objective
from irsfd_jax.model.problem import Problem
from irsfd_jax.scenario.distribution import distribution_of
from irsfd_jax.scenario.draw import draw_drop
from irsfd_jax.scenario.settings import Scenario
from irsfd_jax.solvers.interface import Solution, Solver, Status

# Changes to a `Case`: to its fields, to the whole "scenario", or to settings of that.
Variant = Mapping[str, Any]
Axis = Mapping[Any, Variant]  # by what a table's column calls them


@dataclass(frozen=True)
class Case:
    """A batch, and how it is solved. None leaves a part as it is."""

    bench: Bench
    hardware: Hardware | None = None
    objective: Objective | None = None
    solver: Solver = SOLVERS["accelerated"]
    chunk_size: int | None = None
    is_double: bool = field(default_factory=lambda: jax.config.values["jax_enable_x64"])
    prepare: Callable[["Case"], Problem] | None = None  # it is timed with the solver

    def varied(self, variant: Variant) -> "Case":
        """The variants that keep the scenario share its drops."""
        ours = {x.name: variant[x.name] for x in fields(self) if x.name in variant}
        settings = {key: x for key, x in variant.items() if key not in ours}
        return replace(self, **ours, bench=self.bench.on(**settings) if settings else self.bench)

    @cached_property
    def problem(self) -> Problem:
        parts: dict[str, Any] = {"hardware": self.hardware, "objective": self.objective}
        return replace(self.bench.problem, **{k: x for k, x in parts.items() if x is not None})

    @cached_property
    def overheard(self) -> Float[np.ndarray, "drop listener"]:
        """What the listeners get from a design that ignores them."""
        return np.asarray(api.received_powers(self.problem, api.solve(self.problem)))

    def solve(self) -> Solution:
        problem = self.prepare(self) if self.prepare else self.problem
        with jax.enable_x64(self.is_double):
            return api.solve(problem, self.solver, chunk_size=self.chunk_size)


class _Run(NamedTuple):
    """Times are in seconds."""

    case: Case
    system: Case  # of which it is a variant
    solution: Solution
    first_call: float
    warm: float


def _mean_bound(run: _Run) -> float:
    with jax.enable_x64(run.case.is_double):
        return float(api.rate_bound(run.case.problem, run.solution.design).mean())


def _times_narrowband_each(run: _Run) -> float:
    bands = run.case.bench.drops * (run.case.problem.subcarriers or 1)
    return 1e6 * run.warm / bands / run.system.bench.microseconds(run.system.solve)


def _draw_over_solve(run: _Run) -> float:
    return (
        run.case.bench.microseconds(_drawn_again, run.case) * run.case.bench.drops / run.warm / 1e6
    )


def _draw_peak_mb(run: _Run) -> float:
    one_drop = jax.jit(draw_drop).lower(distribution_of(run.case.bench.scenario), 0, 0)
    return reserved_mb(one_drop)


_COLUMNS: dict[str, Callable[[_Run], float]] = {
    "iterations": lambda x: float(x.solution.iterations.mean()),
    "us_per_drop": lambda x: 1e6 * x.warm / x.case.bench.drops,
    "compile_s": lambda x: x.first_call - x.warm,
    "infeasible": lambda x: float(np.mean(np.asarray(x.solution.status) == Status.INFEASIBLE)),
    "peak_mb_per_drop": lambda x: peak_mb(x.case.solver, x.case.problem, 1),
    "mean_bound": _mean_bound,
    "draw_over_solve": _draw_over_solve,
    "draw_peak_mb": _draw_peak_mb,
    "times_narrowband_each": _times_narrowband_each,
}


@dataclass(frozen=True)
class Grid:
    """A section with a row for each combination of its axes' variants."""

    axes: dict[str, Axis | Callable[[Bench], Axis]]  # by column
    compared: str = ""  # the axis whose variants take turns, so that a busy machine slows them all
    ratio: str = ""  # the column of their time over that of the first
    more: tuple[str, ...] = ()  # further columns, among `_COLUMNS`
    fewer: int = 1  # slow variants get that many times fewer drops
    keeps: Callable[[Problem], bool] = lambda _: True

    def __call__(self, bench: Bench) -> Rows:
        axes = {name: x(bench) if callable(x) else x for name, x in self.axes.items()}
        variants, rows = axes.pop(self.compared, {None: {}}), []
        bench = bench.on() if self.compared else bench  # a user's drops have no such variants
        for labels in product(*axes.values()):
            place = dict(zip(axes, labels, strict=True))
            system = reduce(Case.varied, (axes[x][place[x]] for x in axes), Case(bench))
            for label, values in self._in_turns(system, variants):
                names = place | {self.compared: label}
                rows.append({name: names[name] for name in self.axes} | values)
        return rows

    def _in_turns(self, system: Case, variants: Axis) -> Iterator[tuple[Any, dict[str, float]]]:
        bench = system.bench
        few = replace(bench, drops=max(2, bench.drops // self.fewer)) if self.fewer > 1 else bench
        lacking = {*ACCESS.values()} - {ACCESS[name] for name in bench.scenario.directions}
        variants = {label: x for label, x in variants.items() if lacking.isdisjoint(x)}
        cases = {label: replace(system, bench=few).varied(x) for label, x in variants.items()}
        cases = {label: case for label, case in cases.items() if self.keeps(case.problem)}
        first = [timed(case.solve) for case in cases.values()]
        turns = np.array([[seconds(x.solve) for x in cases.values()] for _ in range(bench.repeats)])
        before = ("iterations", "us_per_drop") if self.compared else ("us_per_drop",)
        for (label, case), start, times in zip(cases.items(), first, turns.T, strict=True):
            run = _Run(case, system, *start, statistics.median(times))
            ratio = {self.ratio: statistics.median(times / turns[:, 0])} if self.compared else {}
            values = {name: _COLUMNS[name](run) for name in before} | ratio
            yield label, values | {name: _COLUMNS[name](run) for name in self.more}


def _each(key: str, *values: Any) -> Axis:
    return {value: {key: value} for value in values}


def _named(key: str, values: Mapping[str, Any]) -> Axis:
    return {name: {key: value} for name, value in values.items()}


def _drawn_again(case: Case) -> Problem:
    return draw_problem(case.bench.scenario, case.bench.drops)


def _with_statistical_phases(case: Case) -> Problem:
    design = partial(statistical_chunk, distribution_of(case.bench.scenario), 0, None, None)
    drops = [case.problem.without_idle_sides()], np.arange(case.bench.drops)
    return case.problem.with_fixed_surface(map_drops(lambda chunk: design(*chunk)[0], drops))


def _with_limit(key: str, factor: float, case: Case) -> Problem:
    return replace(case.problem, objective=Objective().changed({key: factor * case.overheard}))


def _with_mutual_coupling(case: Case) -> Problem:
    """A passive matrix that falls with the distance along the element axis."""
    apart = np.abs(np.subtract.outer(*[np.arange(case.problem.sizes["element"])] * 2))
    s = 0.5**apart * np.exp(-2j * apart) * (apart > 0)
    return replace(case.problem, irs_to_irs=jax.device_put(0.5 * s / np.linalg.norm(s, 2)))


_SOLVERS = _named("solver", SOLVERS)
_SYSTEMS = _named(
    "scenario",
    {"the paper's": Scenario(), "downlink": Scenario.downlink(rician=10, power_ul_dbm=20)},
)
_EFFECTS = {
    "ideal": Hardware(),
    "2 bits": Hardware(phase_bits=2),
    "amplitude": Hardware(min_amplitude=0.2),
    "phase noise": Hardware(phase_noise_deg=20),
    "active": Hardware(power_irs=25, noise_irs=4e-5),
    "distortion": Hardware(tx_distortion_db=-40, rx_distortion_db=-40, cancel_si=True),
}
_OBJECTIVES = {
    "sum rate": Objective(),
    "with least rates": Objective(min_rate_ul=8, min_rate_dl=8),
    "max-min": Objective("max_min"),
    "proportional fair": Objective("proportional_fair"),
    "energy efficiency": Objective("energy_efficiency", amplifier_efficiency=0.4, static_power=0.2),
    "least power": Objective("least_power", min_rate_ul=4, min_rate_dl=4),
}
_SURFACES: Axis = {
    "diagonal": {},
    "groups of 4": {"hardware": Hardware(group_size=4)},
    "groups of 4, non-reciprocal": {"hardware": Hardware(group_size=4, reciprocal=False)},
    "fully connected": {"hardware": Hardware(group_size="all")},
    "fully connected, non-reciprocal": {"hardware": Hardware(group_size="all", reciprocal=False)},
    **{f"STAR, {kind}": {"hardware": Hardware(star=kind)} for kind in STARS},
    "two IRSs": {"irs_positions": [[20, 10, 0], [30, 10, 10]], "split_irs_size": True},
}
_IN_SIGHT = {"line_of_sight": "spherical", "carrier_ghz": 3.5, "irs_position": [120, 10, 0]}
_MODELS: Axis = {
    "Rician": {},
    "office": {"path_loss": "office", "carrier_ghz": 3.5},
    "4 paths": {"paths": 4},
    "20 paths": {"paths": 20},
    "isotropic": {"irs_scattering": "isotropic"},
    "near field": _IN_SIGHT | {"irs_pattern": "cosine"},
}
_COUPLINGS: Axis = {
    "none": _SURFACES["two IRSs"],
    "double reflection": {**_SURFACES["two IRSs"], "double_reflection": True},
    "mutual coupling": {"prepare": _with_mutual_coupling},
}
_PILOTS = {"pilot_frames": 40, "pilot_phases": "random"}
_KNOWLEDGE: Axis = {
    "usual": {},
    "pilots": _PILOTS,
    "pilots, with their drawing": _PILOTS | {"prepare": _drawn_again},
    "statistics": {"prepare": _with_statistical_phases},
}
_BANDS = {n: {"subcarriers": n, "bandwidth_mhz": 20, "delay_spread_ns": 50} for n in (64, 640)}


def _network(stations: int, users: int, serving: str) -> Variant:
    """A hexagon of cells 200 m apart, with the IRS at an edge. Past seven, a second ring starts."""
    steps = [(0, 0), *((1, n / 6) for n in range(6)), *((2, n / 9) for n in range(9))]
    places = [200 * radius * np.exp(2j * np.pi * turn) for radius, turn in steps[:stations]]
    where = [[round(x.real), round(x.imag)] for x in places]
    layout = {"bs_positions": where, "dl_centres": where, "disc_radius": 100, "serving": serving}
    return {"scenario": Scenario.cells(**layout, dl_users=users, nmse_db=-20)}


_NETWORKS = {
    **{f"{n} cells, {3 * n} users": _network(n, 3 * n, "paired") for n in (2, 4, 7)},
    **{f"{n} cell-free, {n} users": _network(n, n, "all") for n in (4, 8, 16)},
}
_WITH_LISTENERS = {
    "wiretap": Scenario.wiretap(),
    "swipt": Scenario.swipt(),
    "isac": Scenario.isac(),
}
_WITH_LISTENERS["the paper's"] = Scenario(listeners=1, listener_antennas=2, extra_streams=2)
_LISTENING: Axis = {
    "sum rate": {},
    "secrecy rate": {"objective": Objective("secrecy_rate")},
    "harvested power": {"objective": Objective("harvested_power", min_rate_dl=2)},
    "beampattern gain": {"objective": Objective("beampattern_gain", min_rate_dl=2)},
    "min_received": {"prepare": partial(_with_limit, "min_received", 2.0)},
    "max_received": {"prepare": partial(_with_limit, "max_received", 0.01)},
}
_DOWNLINK, _UPLINK = Scenario.downlink(nmse_db=-20), Scenario.uplink(nmse_db=-20)
_TO_SHARE = {
    **{f"downlink, {n} users": {"scenario": replace(_DOWNLINK, dl_users=n)} for n in (2, 4, 8)},
    "uplink, 8 users": {"scenario": replace(_UPLINK, ul_users=8)},
    "the paper's, 3 users": {"scenario": Scenario(users=3)},
}
_ACCESS: Axis = {
    "linear": {},
    "sic": {"access_ul": "sic"},
    "noma": {"access_dl": "noma"},
    "rsma": {"access_dl": "rsma"},
    "sic and rsma": {"access_ul": "sic", "access_dl": "rsma"},
}
_FOR_ACCESS = {
    "sum rate": Objective(),
    "max-min": Objective("max_min"),
    "least power": Objective("least_power", min_rate_ul=0.5, min_rate_dl=0.5),
}
_PRECISIONS = _named("is_double", {"single": False, "double": True})

GRIDS = {
    "chunk_size": Grid(
        {"solver": _SOLVERS, "chunk_size": lambda x: _each("chunk_size", *x.chunk_sizes)}
    ),
    "irs_size": Grid(
        {"solver": _SOLVERS, "irs_elements": lambda x: _each("irs_size", *x.irs_sizes)}
    ),
    "precision": Grid({"solver": _SOLVERS, "precision": _PRECISIONS}, more=("mean_bound",)),
    "kronecker": Grid(
        {
            "solver": {"ewmmse": _SOLVERS["ewmmse"]},
            "error_correlation": _each("error_correlation", 0.0, 0.5),
        },
        "error_correlation",
        "times_white",
    ),
    "hardware": Grid(
        {"effect": _named("hardware", _EFFECTS), "irs_elements": _each("irs_size", 100, 400)},
        "effect",
        "times_ideal",
    ),
    "objectives": Grid(
        {"objective": _named("objective", _OBJECTIVES), "users": _each("users", 1, 3)},
        "objective",
        "times_sum_rate",
        ("infeasible",),
    ),
    "surfaces": Grid(
        {"surface": _SURFACES, "irs_elements": _each("irs_size", 256, 1024)},
        "surface",
        "times_diagonal",
        ("mean_bound",),
        keeps=lambda problem: problem.group_size <= 256,  # a design has each group's whole block
    ),
    "channels": Grid(
        {"model": _MODELS, "system": _SYSTEMS, "irs_elements": _each("irs_size", 256, 1024)},
        "model",
        "times_rician",
        ("draw_over_solve", "draw_peak_mb"),
    ),
    "coupling": Grid(
        {"paths": _COUPLINGS, "system": _SYSTEMS, "irs_elements": _each("irs_size", 100)},
        "paths",
        "times_none",
        fewer=8,
    ),
    "knowledge": Grid({"knowledge": _KNOWLEDGE, "system": _SYSTEMS}, "knowledge", "times_usual"),
    "listeners": Grid(
        {"goal": _LISTENING, "system": _named("scenario", _WITH_LISTENERS)},
        "goal",
        "times_sum_rate",
        ("infeasible",),
    ),
    "access": Grid(
        {"access": _ACCESS, "system": _TO_SHARE, "objective": _named("objective", _FOR_ACCESS)},
        "access",
        "times_linear",
        ("infeasible",),
        fewer=8,
    ),
    "stations": Grid(
        {"network": _NETWORKS},
        "network",
        "times_two_cells",
        ("compile_s", "peak_mb_per_drop", "mean_bound"),
        fewer=32,
    ),
    "wideband": Grid(
        {"system": _SYSTEMS, "subcarriers": _BANDS},
        "subcarriers",
        "times_fewest",
        ("times_narrowband_each", "compile_s", "peak_mb_per_drop"),
        fewer=64,
    ),
}

# A problem of each kind that compiles to another program, for trying a new device.
KINDS: Axis = {
    "paper": {},
    "max_min": {"objective": _OBJECTIVES["max-min"]},
    "least_power": {"objective": _OBJECTIVES["least power"]},
    "outage": {"objective": Objective(max_outage=0.01)},
    "bits": {"hardware": _EFFECTS["2 bits"]},
    "active": {"hardware": _EFFECTS["active"]},
    "groups": _SURFACES["groups of 4"],
    "fully_connected": {**_SURFACES["fully connected"], "irs_size": 144},
    "star": _SURFACES["STAR, split"],
    "coupling": _COUPLINGS["double reflection"],
    "pilots": _PILOTS,
    "subcarriers": _BANDS[64] | {"subcarriers": 16},
    "stations": _NETWORKS["2 cells, 6 users"],
    "listeners": {"scenario": _WITH_LISTENERS["wiretap"], **_LISTENING["secrecy rate"]},
    "access": {"users": 2, "access_ul": "sic", "access_dl": "rsma"},
    "many_antennas": {"bs_rx_antennas": 64},
}
