"""Notes on sweeps that run as asked, but may not mean what was intended."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from irsfd_jax.config.keys import HARDWARE
from irsfd_jax.config.schemes import CENTRE
from irsfd_jax.errors import counted
from irsfd_jax.files.advice import on_objective, on_sides
from irsfd_jax.model.hardware import LOSSES, Hardware
from irsfd_jax.model.objective_settings import LEAST_POWER, MIN_RATES
from irsfd_jax.scenario.advice import on_scenarios
from irsfd_jax.scenario.budget_tables import best_snrs_db
from irsfd_jax.scenario.link_budget import reference_gain_db
from irsfd_jax.scenario.settings import Scenario
from irsfd_jax.simulation.file_drops import FileDrops
from irsfd_jax.simulation.points import Point
from irsfd_jax.simulation.runs import Run, Sweep
from irsfd_jax.simulation.sources import RandomDrops
from irsfd_jax.solvers.interface import BuiltIn
from irsfd_jax.units import UNITS

_NOTICEABLE_DB = 0.01


def on_few_drops(runs: list[Run]) -> list[str]:
    asked = [run.sweep for run in runs if run.config["drops"] is not None]
    held = [(min(map(sweep.drops_at, sweep.points)), sweep.drops) for sweep in asked]
    fewer = [count for count, wanted in held if count < wanted]
    return [f"the file holds {counted(count, 'drop')}, so no more are used." for count in fewer[:1]]


def on_sweeps(sweeps: list[Sweep], earlier: Iterable[Mapping[str, Any]] = ()) -> Iterator[str]:
    """`earlier` has the settings of points that these are likely to be compared with."""
    points = [point for sweep in sweeps for point in sweep.points]
    yield from _on_reference_gain(points, earlier)
    yield from _on_files(points)
    yield from _on_schemes_of_files(sweeps)
    yield from dict.fromkeys(text for x in points for text in on_objective(x.objective.whole))
    drawn = [(x.source.scenario, x) for x in points if isinstance(x.source, RandomDrops)]
    yield from on_scenarios([s for s, _ in drawn], [s for s, x in drawn if x.hardware.whole.star])
    yield from _on_idle_settings(points)
    if any(map(_beyond_single_precision, points)):
        yield (
            "some points lie outside the range where single precision is checked "
            "(docs/model.md). Confirm them with precision=double."
        )


def _on_idle_settings(points: list[Point]) -> Iterator[str]:
    effects = {key for point in points for key in point.hardware.whole.effects}
    changed = [key for point in points for key in point.hardware.changes if key not in effects]
    if "reciprocal" in changed and not all(x.hardware.whole.reciprocal for x in points):
        yield "hardware.reciprocal has no effect: it needs a hardware.group_size above 1."
    for key in [key for key in changed if HARDWARE[key].needs == LOSSES][:1]:
        yield f"hardware.{key} has no effect: it needs a hardware.min_amplitude below 1."
    for name, key in MIN_RATES.items():
        if any(key in x.objective.whole.given and name not in x.source.directions for x in points):
            yield f"objective.{key} has no effect where there are no {name} users."


def _implied_gains_db(points: Iterable[Mapping[str, Any]]) -> list[float]:
    """g₀ of the random drops that do not state it, where the noise follows it."""
    keys = ["bs_position", "ul_centre", "gain_at_1m_db", "direct_exponent", "min_distance"]
    keys += "path_loss", "carrier_ghz"  # older stores lack these, and took the power law
    return [
        reference_gain_db(
            Scenario(**{k: at[f"scenario.{k}"] for k in keys if f"scenario.{k}" in at})
        )
        for at in points
        if "scenario.ul_centre" in at
        and all(at.get(f"scenario.{key}") is None for key in ("reference_gain_db", *UNITS))
    ]


def _on_moving(gains_db: list[float], why: str, remedy: str) -> list[str]:
    if not gains_db or max(gains_db) - min(gains_db) <= _NOTICEABLE_DB:
        return []
    moves = f"moves from {max(gains_db):.1f} to {min(gains_db):.1f} dB"
    return [f"g₀, the gain to which snr_db refers, {moves} {why} {remedy}={gains_db[0]:.2f}."]


def _on_reference_gain(points: list[Point], earlier: Iterable[Mapping[str, Any]]) -> list[str]:
    why = (
        "as it is that of the uplink disc's centre. The noise and the self-interference move with "
        "it, so more path loss can raise the rate."
    )
    remedy = "To hold them, give scenario.reference_gain_db"
    gains = _implied_gains_db(x.settings for x in points)
    if (within := _on_moving(gains, f"over this sweep, {why}", remedy)) or not gains:
        return within
    gains = _implied_gains_db(earlier)[:1] + gains
    return _on_moving(gains, f"between the last run in this folder and this one, {why}", remedy)


def _on_files(points: list[Point]) -> Iterator[str]:
    files = [x.source for x in points if isinstance(x.source, FileDrops)]
    scaled = [x for x in files if x.snr_db is not None and x.options.reference_gain_db is None]
    yield from _on_moving(
        [x.file.typical_gain_db for x in scaled],
        "over this sweep, as it is each file's own mean gain. The noise moves with it, so weaker "
        "channels do not lower the rate.",
        "To hold it, give channels.reference_gain_db",
    )
    if files and all(x.file.problem.truth and x.rho is None and not x.has_errors for x in files):
        yield (
            "the estimates state no errors, so a robust design is the same as a non-robust one. To "
            "measure them against the truth, give channels.errors=measured (in Python, "
            "irs.measure_errors)."
        )
    for point in points:
        if isinstance(point.source, FileDrops) and (star := point.hardware.changes.get("star")):
            yield from on_sides(replace(point.source.file.problem, hardware=Hardware(star=star)))
            break


def _on_schemes_of_files(sweeps: list[Sweep]) -> Iterator[str]:
    without_irs: dict[str, list[str]] = {}  # by the file's name, the schemes that need one
    centres: dict[str, int] = {}
    for sweep in sweeps:
        with_irs = [x.label for x in sweep.schemes if x.surface != "No-IRS"]
        has_centre = any(x.surface == CENTRE for x in sweep.schemes)
        for source in (x.source for x in sweep.points if isinstance(x.source, FileDrops)):
            if with_irs and source.elements is None and not source.all_elements:
                without_irs.setdefault(source.settings["channels.path"], []).extend(with_irs)
            if has_centre and source.file.centre != source.file.middle:
                centres[source.file.name] = source.file.centre
    for name, schemes in without_irs.items():
        yield (
            f"{name} has no IRS, so the rates of {', '.join(dict.fromkeys(schemes))} are those "
            "with no IRS. irsfd inspect shows which links were found; if that is all, choose "
            "No-IRS schemes."
        )
    for name, centre in centres.items():
        yield (
            f"the middle subcarrier of {name} has no channel, so {CENTRE} takes number "
            f"{centre + 1}, counted from 1. If the band is in the order of an FFT, that is its "
            "edge: order it by frequency with select in a mapping."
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
