"""What a reader must know before trusting the tables."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Float

from irsfd_jax.config.experiment import RATE_AXIS, Experiment
from irsfd_jax.config.measures import INFEASIBLE, MISSED, OWN
from irsfd_jax.config.schemes import SCHEMES
from irsfd_jax.config.solvers import built_in_of
from irsfd_jax.errors import counted, percent
from irsfd_jax.model.layout import METRICS
from irsfd_jax.results.columns import by_solver, own_metrics, spelled
from irsfd_jax.results.panels import Panel
from irsfd_jax.solvers.interface import BuiltIn, Status
from irsfd_jax.store.series import INCOMPLETE, MORE_POWER_DB, Series

CONSTRAINT_REMEDIES = {
    "power_ul": "Scale each uplink user's precoder down to its limit.",
    "power_bs": "Scale the downlink precoders down, so that all users together keep the limit, at "
    "every station.",
    "dl_serving": "Give each user's precoder zeros at the stations that do not serve it.",
    "power_irs": "Scale theta down, so that the active surface keeps its power limit.",
    "theta": "Give exp(1j * angle) for each element, not the angle. On real hardware, give a θ "
    "that the surface allows, amplitude included. A group's block must be unitary, and symmetric "
    "if it is reciprocal. A STAR element needs |theta|² + |theta_through|² = 1.",
    **dict.fromkeys(("ul_order", "dl_order"), "Name each user once, counted from 0."),
    "common_shares": "Give shares of 0 or more that add up to 1 in each cell.",
    "min_rate": "Give the users below their minimum rate more power, or lower the minimum rates.",
    "min_received": "Send more power towards the listeners below it, or lower it.",
    "max_received": "Steer nulls at the listeners above it, or scale the precoders down.",
}
_OF_MIN_RATES = {
    INFEASIBLE: "drops are infeasible: no design was found that meets the minimum rates and any "
    "constraints. The means are of the other drops, which are the easier ones. The column "
    "`infeasible` has each share.",
    MISSED: "designs miss a minimum rate, or a limit at a listener, under the true errors or "
    "hardware, which their designer left out. They count in the means. The "
    "metrics `missed` and `outage` say more.",
}
_LIMIT = "solver.max_iterations"
_FAR_ABOVE = 0.1  # the share of the true rate by which a bound exceeds it


def warnings_about(results: list[Series], absent: int) -> list[str]:
    notes = []
    if failing := [series for series in results if series.failed.any()]:
        notes.append(f"WARNING: {about_failures(failing)}")
    notes += [f"WARNING: {text}" for text in about_min_rates(results)]
    notes += [f"WARNING: {text}" for text in about_own_metrics(results)]
    if unfinished := absent + sum(series.stopped == INCOMPLETE for series in results):
        notes.append(
            f"WARNING: {counted(unfinished, 'result')} {'is' if unfinished == 1 else 'are'} "
            "unfinished. Run the command again to resume."
        )
    if stops := Counter(x.stopped for x in results if x.settings["half_width"]):
        notes.append(
            f"{counted(stops['half_width'], 'result')} reached half_width, and {stops['drops']} "
            "met the cap on drops first. The column `stopped` of summary.csv says which."
        )
    return notes


def about_min_rates(results: list[Series]) -> Iterator[str]:
    for name, what in _OF_MIN_RATES.items():
        if shares := [x for series in results if (x := series.estimate(name).mean) > 0]:
            cause = _about_limits(results) if name == INFEASIBLE else ""
            where = f"in {counted(len(shares), 'result')}"
            yield f"{where}, up to {percent(max(shares))} of the {what}{cause}"


def about_own_metrics(results: list[Series]) -> Iterator[str]:
    for name in own_metrics(results):
        each = (x.field(OWN + name)[~x.left_out] for x in results if name in x.own_metrics)
        if count := sum(np.sum(~np.isfinite(values)) for values in each):
            yield (
                f"{name} is not finite in {counted(count, 'drop')}. Its means leave out those in "
                "which it is NaN."
            )


def _about_limits(results: list[Series]) -> str:
    trials = [(x, x.more_power) for x in results if x.more_power and x.infeasible.any()]
    tried, met = (sum(getattr(trial, key) for _, trial in trials) for key in ("tried", "met"))
    keys = dict.fromkeys(
        _with_value(x, key) for x, y in trials if y.met or not met for key in y.keys
    )
    limits = " and ".join(keys)
    if met:
        return (
            f" A power limit is the cause in {met} of {counted(tried, 'such drop')} that we tried "
            f"with more power. Raise {limits}."
        )
    if tried:
        return (
            f" {MORE_POWER_DB} dB more on {limits} did not help, so the power is probably not the "
            "cause. Lower the minimum rates or the errors, or add antennas."
        )
    return bool(keys) * f" A power limit may be the cause: try to raise {limits}."


def _with_value(series: Series, key: str) -> str:
    value = series.settings.get(key)
    return f"{key} (now {spelled(key, value)})" if isinstance(value, int | float) else key


def on_high_bound(
    results: Iterable[Float[np.ndarray, "2 drop"]], remedy: str = ""
) -> Iterator[str]:
    """Each result has its drops' bounds, and their rates on the true channels."""
    gaps = []
    for bound, true in (x[:, np.isfinite(x).all(axis=0)] for x in results):
        if (gap := bound - true).size < 2:
            continue
        if gap.mean() > max(_FAR_ABOVE * true.mean(), 2 * gap.std() / gap.size**0.5):
            gaps.append(1 - true.mean() / bound.mean())
    if gaps:
        yield (
            f"the rate on the true channels is up to {percent(max(gaps))} below the bound: the "
            "errors are not as the bound assumes. The objective, the minimum rates and `missed` "
            "are of the bound, so a minimised power is too low. Report `simulated` and `outage`."
            + remedy
        )


def on_high_bounds_of(results: list[Series]) -> Iterator[str]:
    """Other designs' combiners are not those that the bound assumes."""
    robust = [x for x in results if SCHEMES[x.scheme].robust]
    aware = [x for x in robust if x.settings.get("hardware.aware", True)]
    rates = (np.array([x.values["bound"], x.values["simulated"]])[:, ~x.left_out] for x in aware)
    trained = [x.settings for x in aware if x.settings.get("scenario.pilot_frames")]
    priors = {settings.get("scenario.prior") for settings in trained}
    return on_high_bound(rates, (priors == {"all_drops"}) * " scenario.prior=each_drop may help.")


def about_failures(failing: list[Series]) -> str:
    causes = []
    for series in failing:
        causes += [
            f"A design broke the constraint {name}. {CONSTRAINT_REMEDIES.get(name, '')}".strip()
            for name in series.broken_constraints
        ]
        if not series.broken_constraints:
            causes.append(_other_cause(series))
    failed = sum(int(series.failed.sum()) for series in failing)
    return (
        f"{counted(failed, 'drop')} failed, and no mean takes such drops in. The column "
        f"`failed` of the summary says where. {' '.join(dict.fromkeys(causes))}"
    )


def _other_cause(series: Series) -> str:
    names = {*METRICS, "objective"} & {*(series.values.dtype.names or ())}
    if all(np.isfinite(series.values[name][series.failed]).all() for name in names):
        return "The solver reported a failure, or its design broke a constraint."
    remedies = [] if series.settings.get("precision") == "double" else ["try precision=double"]
    if "solver.source_hash" in series.settings:  # user-defined
        remedies.insert(0, "run the solver with JAX_DEBUG_NANS=1 to see where")
    return f"A value was not finite: {', or '.join(remedies) or 'check the scale of the input'}."


def on_given_points(experiment: Experiment, panels: list[Panel]) -> Iterator[str]:
    for label in dict.fromkeys(each.label for each in experiment.reference):
        drawn = [(panel, x) for panel in panels for x in panel.overlays if x.label == label]
        if not drawn:
            yield (
                f"the reference {label} belongs to no curve of this run, and is left out. Check "
                "its scheme, where and axis."
            )
        elif not any(
            panel.region or panel.x == RATE_AXIS or {*x.places_among(panel.positions)} != {None}
            for panel, x in drawn
        ):
            yield (
                f"the reference {label} is drawn, but has no x near a point of this run. To "
                f"compare them, sweep {drawn[0][0].x} over its x."
            )


def on_early_stops(results: list[Series]) -> Iterator[str]:
    """Name each solver that was still improving when it stopped, on many drops of some result."""
    for solver, own in by_solver(results).items():
        # In a sweep of the limit, the lower values are meant to stop short.
        limits = [x.settings.get(_LIMIT) for x in own]
        highest = max((x for x in limits if isinstance(x, int | float)), default=None)
        judged = [x for x, limit in zip(own, limits, strict=True) if highest in (None, limit)]
        if short := sum(map(_stopped_short, judged)):
            remedy = f"Raise {_LIMIT}" if _LIMIT in own[0].settings else "Raise its limit"
            remedy = "Give solver=accelerated" if _stalls_after(own[0]) < math.inf else remedy
            yield (
                f"{solver} was still improving when it stopped, in {short} of "
                f"{counted(len(judged), 'result')}, so those rates may be well short of the "
                f"optimum. {remedy} for converged rates."
            )


def _stalls_after(series: Series) -> float:
    return (built_in_of(series.settings) or BuiltIn).stalls_after


def _stopped_short(series: Series) -> bool:
    sound = series.values[~series.left_out]
    short = sound["status"] == Status.ITERATION_LIMIT
    if (stall := _stalls_after(series)) < math.inf:
        return bool(10 * np.sum(short | (sound["iterations"] > stall)) > len(sound))
    # Neither a tolerance of 0 nor a solver that returns a bare design ever claims to converge.
    bare = "solver.source_hash" in series.settings and not sound["iterations"].any()
    if bare or series.settings.get("solver.tolerance") == 0:
        return False
    return bool(10 * np.sum(short) > len(sound))
