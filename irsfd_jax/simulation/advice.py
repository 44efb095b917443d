"""Notes on sweeps that run as asked, but may not mean what was intended."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from irsfd_jax.config.keys import HARDWARE
from irsfd_jax.config.schemes import CENTRE
from irsfd_jax.files.advice import on_objective, on_sides
from irsfd_jax.model.hardware import LOSSES, Hardware
from irsfd_jax.model.objective_settings import LEAST_POWER, MIN_RATES
from irsfd_jax.scenario.advice import on_scenarios
from irsfd_jax.scenario.link_budget import best_snrs_db, reference_gain_db
from irsfd_jax.scenario.settings import Scenario
from irsfd_jax.simulation.file_drops import FileDrops
from irsfd_jax.simulation.points import Point
from irsfd_jax.simulation.runner import Sweep
from irsfd_jax.simulation.sources import RandomDrops
from irsfd_jax.solvers.interface import BuiltIn
from irsfd_jax.units import UNITS

_NOTICEABLE_DB = 0.01


def on_sweeps(sweeps: list[Sweep], earlier: Iterable[Mapping[str, Any]] = ()) -> Iterator[str]:
    """`earlier` has the settings of points that these are likely to be compared with."""
    points = [point for sweep in sweeps for point in sweep.points]
    yield from _moving_reference_gain(points, earlier)
    yield from _reference_gain_of_files(points)
    yield from _absent_irs(sweeps)
    yield from dict.fromkeys(_empty_centre(sweeps))
    yield from dict.fromkeys(text for x in points for text in on_objective(x.objective.whole))
    files = [x.source for x in points if isinstance(x.source, FileDrops)]
    if files and all(x.file.problem.truth and x.rho is None and not x.has_errors for x in files):
        yield (
            "the estimates state no errors, so a robust design is the same as a non-robust one. To "
            "measure them against the truth, give channels.errors=measured (in Python, "
            "irs.measure_errors)."
        )
    drawn = [(x.source.scenario, x) for x in points if isinstance(x.source, RandomDrops)]
    yield from on_scenarios([s for s, _ in drawn], [s for s, x in drawn if x.hardware.whole.star])
    for point in points:
        if isinstance(point.source, FileDrops) and (star := point.hardware.changes.get("star")):
            yield from on_sides(replace(point.source.file.problem, hardware=Hardware(star=star)))
            break
    effects = {key for point in points for key in point.hardware.whole.effects}
    changed = [key for point in points for key in point.hardware.changes if key not in effects]
    if "reciprocal" in changed and not all(x.hardware.whole.reciprocal for x in points):
        yield "hardware.reciprocal has no effect: it needs a hardware.group_size above 1."
    for key in [key for key in changed if HARDWARE[key].needs == LOSSES][:1]:
        yield f"hardware.{key} has no effect: it needs a hardware.min_amplitude below 1."
    for name, key in MIN_RATES.items():
        if any(key in x.objective.whole.given and name not in x.source.directions for x in points):
            yield f"objective.{key} has no effect where there are no {name} users."
    if any(map(_beyond_single_precision, points)):
        yield (
            "some points lie outside the range where single precision is checked "
            "(docs/model.md). Confirm them with precision=double."
        )


def _implied_gains_db(points: Iterable[Mapping[str, Any]]) -> list[float]:
    """g₀ of the random drops that do not state it, where the noise follows it."""
    keys = ("bs_position", "ul_centre", "gain_at_1m_db", "direct_exponent", "min_distance")
    return [
        reference_gain_db(Scenario(**{key: at[f"scenario.{key}"] for key in keys}))
        for at in points
        if "scenario.ul_centre" in at
        and at["scenario.reference_gain_db"] is None
        and all(at.get(f"scenario.{unit}") is None for unit in UNITS)
    ]


def _moves(gains_db: list[float]) -> bool:
    return bool(gains_db) and max(gains_db) - min(gains_db) > _NOTICEABLE_DB


def _on_moving(gains_db: list[float], why: str, remedy: str) -> Iterator[str]:
    if _moves(gains_db):
        yield (
            f"g₀, the gain to which snr_db refers, moves from {max(gains_db):.1f} to "
            f"{min(gains_db):.1f} dB {why} {remedy}={gains_db[0]:.2f}."
        )


def _moving_reference_gain(
    points: list[Point], earlier: Iterable[Mapping[str, Any]]
) -> Iterator[str]:
    gains, where = _implied_gains_db(x.settings for x in points), "over this sweep"
    if gains and not _moves(gains):
        gains = _implied_gains_db(earlier)[:1] + gains
        where = "between the last run in this folder and this one"
    why = (
        f"{where}, as it is that of the uplink disc's centre. The noise and the "
        "self-interference move with it, so more path loss can raise the rate."
    )
    return _on_moving(gains, why, "To hold them, give scenario.reference_gain_db")


def _reference_gain_of_files(points: list[Point]) -> Iterator[str]:
    files = [x.source for x in points if isinstance(x.source, FileDrops)]
    scaled = [x for x in files if x.snr_db is not None and x.options.reference_gain_db is None]
    gains = [x.file.typical_gain_db for x in scaled]
    why = (
        "over this sweep, as it is each file's own mean gain. The noise moves with it, so weaker "
        "channels do not lower the rate."
    )
    return _on_moving(gains, why, "To hold it, give channels.reference_gain_db")


def _absent_irs(sweeps: list[Sweep]) -> Iterator[str]:
    labels: dict[str, dict[str, None]] = {}
    for sweep in sweeps:
        with_irs = dict.fromkeys(x.label for x in sweep.schemes if x.surface != "No-IRS")
        for point in sweep.points:
            is_whole_file = isinstance(point.source, FileDrops) and point.source.elements is None
            if with_irs and is_whole_file and not point.elements:
                labels.setdefault(point.settings["channels.path"], {}).update(with_irs)
    for file, schemes in labels.items():
        yield (
            f"{file} has no IRS, so the rates of {', '.join(schemes)} are those with no IRS. "
            "irsfd inspect shows which links were found; if that is all, choose No-IRS schemes."
        )


def _empty_centre(sweeps: list[Sweep]) -> Iterator[str]:
    for sweep in (x for x in sweeps if any(scheme.surface == CENTRE for scheme in x.schemes)):
        for file in (x.source.file for x in sweep.points if isinstance(x.source, FileDrops)):
            if file.centre != file.middle:
                yield (
                    f"the middle subcarrier of {file.name} has no channel, so {CENTRE} takes "
                    f"number {file.centre + 1}, counted from 1. If the band is in the order of an "
                    "FFT, that is its edge: order it by frequency with select in a mapping."
                )


def _beyond_single_precision(point: Point) -> bool:
    snr_db, rho = point.settings["snr_db"], point.settings["rho"] or 0
    if isinstance(point.source, RandomDrops) and point.source.scenario.snr_db is None:
        # g₀ may be far from any of its links. A weak signal costs no precision.
        snr_db, rho = max(0, *best_snrs_db(point.source.scenario)), 0
    if point.objective.whole.kind == LEAST_POWER:  # the limits say nothing of its SNR
        return False
    is_precise = isinstance(point.solver, BuiltIn) and point.solver.is_precise_in_large_errors
    # Where errors drown the channel, rates near 0 magnify the path that L-BFGS took.
    drowned = not is_precise and snr_db < 0 and rho > 1
    return point.precision == "single" and (drowned or not -10 <= snr_db <= 50 or rho > 10)
