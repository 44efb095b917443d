"""Notes on sweeps that run as asked, but may not mean what was intended."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from irsfd_jax.channels.budget import reference_gain_db
from irsfd_jax.channels.conflicts import note_idle_settings
from irsfd_jax.channels.link_budget import best_snrs_db, clamped_distance, slips, upright_disc
from irsfd_jax.channels.scenario import Scenario
from irsfd_jax.errors import note
from irsfd_jax.model.hardware import AMPLITUDE_KEYS
from irsfd_jax.simulation.file_drops import FileDrops
from irsfd_jax.simulation.points import Point
from irsfd_jax.simulation.random_drops import RandomDrops
from irsfd_jax.simulation.runner import Sweep
from irsfd_jax.solvers.ewmmse import EWMMSE
from irsfd_jax.units import UNITS

_NOTICEABLE_DB = 0.01


def note_doubts(sweeps: list[Sweep], earlier: Iterable[Mapping[str, Any]] = ()) -> None:
    """`earlier` has the settings of points that these are likely to be compared with."""
    points = [point for sweep in sweeps for point in sweep.points]
    _note_moving_reference(points, earlier)
    _note_reference_of_files(points)
    _note_absent_irs(sweeps)
    scenarios = [x.source.scenario for x in points if isinstance(x.source, RandomDrops)]
    note_idle_settings(scenarios)
    _note_idle_hardware(points)
    for kind in (upright_disc, clamped_distance):
        if text := next(filter(None, map(kind, scenarios)), None):
            note(text)
    _note_slips([scenario for scenario in scenarios if scenario.snr_db is None])
    if any(map(_beyond_single_precision, points)):
        note(
            "some points lie outside the range where single precision is checked "
            "(docs/model.md). Confirm them with precision=double."
        )


def _implied_references_db(points: Iterable[Mapping[str, Any]]) -> list[float]:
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


def _note_moving_reference(points: list[Point], earlier: Iterable[Mapping[str, Any]]) -> None:
    gains, where = _implied_references_db(x.settings for x in points), "over this sweep"
    if gains and not _moves(gains):
        gains = _implied_references_db(earlier)[:1] + gains
        where = "between the last run in this folder and this one"
    if _moves(gains):
        note(
            f"g₀, the gain to which snr_db refers, moves from {max(gains):.1f} to "
            f"{min(gains):.1f} dB {where}, as it is that of the uplink disc's centre. The noise "
            "and the self-interference move with it, so more path loss can raise the rate. To "
            f"hold them, give scenario.reference_gain_db={gains[0]:.2f}."
        )


def _note_reference_of_files(points: list[Point]) -> None:
    gains = [
        source.file.typical_gain_db
        for source in (point.source for point in points)
        if isinstance(source, FileDrops)
        and source.snr_db is not None
        and source.reference_gain_db is None
    ]
    if _moves(gains):
        note(
            f"g₀, the gain to which snr_db refers, moves from {max(gains):.1f} to "
            f"{min(gains):.1f} dB over this sweep, as it is each file's own mean gain. The noise "
            "moves with it, so weaker channels do not lower the rate. To hold it, give "
            f"channels.reference_gain_db={gains[0]:.2f}."
        )


def _note_idle_hardware(points: list[Point]) -> None:
    effects = {key for point in points for key in point.hardware.whole.effects}
    for key in (x for point in points for x in point.hardware.changes if x in AMPLITUDE_KEYS[1:]):
        if key not in effects:
            note(f"hardware.{key} has no effect: it needs a hardware.min_amplitude below 1.")
            return


def _note_slips(scenarios: list[Scenario]) -> None:
    """Those of every point: a sweep may well pass through extremes."""
    found = [slips(scenario) for scenario in scenarios]
    for kind, text in found[0].items() if found else ():
        if all(kind in each for each in found):
            note(f"{text} irsfd describe shows the link budget.")


def _note_absent_irs(sweeps: list[Sweep]) -> None:
    labels: dict[str, dict[str, None]] = {}
    for sweep in sweeps:
        with_irs = dict.fromkeys(x.label for x in sweep.schemes if x.surface != "No-IRS")
        for point in sweep.points:
            is_file = isinstance(point.source, FileDrops)
            if with_irs and is_file and not math.prod(point.settings["irs_size"]):
                labels.setdefault(point.settings["channels.path"], {}).update(with_irs)
    for file, schemes in labels.items():
        note(
            f"{file} has no IRS, so the rates of {', '.join(schemes)} are those with no IRS. "
            "irsfd inspect shows which links were found; if that is all, choose No-IRS schemes."
        )


def _beyond_single_precision(point: Point) -> bool:
    snr_db, rho = point.settings["snr_db"], point.settings["rho"] or 0
    if isinstance(point.source, RandomDrops) and point.source.scenario.snr_db is None:
        # g₀ may be far from any of its links. A weak signal costs no precision.
        snr_db, rho = max(0, *best_snrs_db(point.source.scenario)), 0
    # Where errors drown the channel, rates near 0 magnify the path that L-BFGS took.
    drowned = not isinstance(point.solver, EWMMSE) and snr_db < 0 and rho > 1
    return point.precision == "single" and (drowned or not -10 <= snr_db <= 50 or rho > 10)
