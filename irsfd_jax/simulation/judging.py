"""From the designs of a scheme's time slots to each drop's record."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from irsfd_jax.config.measures import OWN
from irsfd_jax.config.schemes import Scheme
from irsfd_jax.core.goal import Outcome
from irsfd_jax.engine.batching import Indices
from irsfd_jax.engine.kernels import Judged, slots_outcome_chunk, value_chunk
from irsfd_jax.model.design import Design
from irsfd_jax.model.evaluation import Quantiles
from irsfd_jax.model.layout import METRICS, SERVING
from irsfd_jax.model.objective_settings import MIN_RATES, NEED_LISTENERS, RATE_TOLERANCE, Objective
from irsfd_jax.model.objectives import (
    as_data,
    consumed_power,
    harvested_power,
    reads_design,
    received_excesses,
    without_objective,
)
from irsfd_jax.model.problem import Problem
from irsfd_jax.simulation.points import Point
from irsfd_jax.solvers.interface import Solution, Status, worst_status
from irsfd_jax.store.records import Records
from irsfd_jax.store.series import design_fields, records


def judge(
    scheme: Scheme,
    point: Point,
    drawn: Problem,
    slots: list[Problem],
    solutions: list[Solution],
    indices: Indices,
) -> Records:
    """Rates are means over time."""
    shares = point.time_shares(scheme)
    designs = [point.as_applied(scheme, x, y.design) for x, y in zip(slots, solutions, strict=True)]
    each = zip(slots, designs, shares, strict=True)
    judged = [point.evaluate(scheme, slot, design, indices, share) for slot, design, share in each]
    rates = np.sum(_over_time(shares, [x.sums for x in judged]), axis=0)
    user_rates = np.concatenate(_over_time(shares, [x.users for x in judged]), axis=-1)
    arrays = dict(zip(METRICS, rates, strict=True))
    arrays |= {f"user_{metric}": each for metric, each in zip(METRICS, user_rates, strict=True)}
    # A user's power is a mean over its direction's time.
    turns = [1 / point.turns(slot.directions[0]) for slot in slots]
    arrays["user_power"] = np.concatenate(_over_time(turns, [x.outcome.powers for x in judged]), -1)
    whole = point.objective.in_problem(drawn.without_truth())
    whole = whole.without_irs() if scheme.surface == "No-IRS" else whole
    outcome = _outcome(judged, shares, arrays["user_bound"])
    if reads_design(whole.objective):
        of_all = point.correlation_in(slots[0]), point.shares_together(scheme)
        bare = [without_objective(slot).without_truth() for slot in slots]
        parts = slots_outcome_chunk(*of_all, bare, designs)
        outcome = parts._replace(rates=outcome.rates, powers=outcome.powers)
    others: dict[str, Any] = {}
    if whole.extra_streams:
        others["extra_power"] = np.asarray(outcome.extra_power)
    if whole.listeners:
        others |= _of_listeners(whole, outcome, judged, shares, point.source.is_in_watts)
    if drawn.bs_count > 1:
        others |= _of_stations(drawn, designs, outcome)
    if point.outage_threshold or not whole.objective.is_sum_rate:
        others |= _outages(judged)
    if whole.objective.has_outage:
        found = list(map(point.quantiles, slots, designs, [indices] * len(slots), shares))
        others |= _of_target(whole, found, shares)
        # A truth shows the real outage, whatever the stated errors promise.
        others |= _outages(found) if slots[0].truth is None else {}
        outcome = outcome._replace(rates=others["user_quantile"])
    others = _of_objective(whole, outcome) | others
    is_finite = np.isfinite([*rates, others.get("objective", rates[0])]).all(axis=0)
    status = worst_status([solution.status for solution in solutions])
    status = np.where(is_finite | (status == Status.INFEASIBLE), status, Status.FAILED)
    for metric in point.own_metrics:
        values = [
            metric.of_chunk(point.correlation_in(slot), slot, design, indices)
            for slot, design in zip(slots, designs, strict=True)
        ]
        others[OWN + metric.name] = np.sum(_over_time(shares, values), axis=0)
    others |= design_fields(designs) if point.keeps_designs else {}
    iterations = np.max([x.iterations for x in solutions], axis=0)
    return records(arrays | {"status": status.astype(np.int8), "iterations": iterations} | others)


def _over_time(shares: list[float], each: list[Any]) -> list[np.ndarray]:
    return [share * np.array(x) for share, x in zip(shares, each, strict=True)]


def _outcome(judged: list[Judged], shares: list[float], bounds: np.ndarray) -> Outcome:
    def of_slots(name: str) -> list[np.ndarray]:
        pairs = zip(shares, (getattr(x.outcome, name) for x in judged), strict=True)
        return [share * np.array(x) for share, x in pairs if x is not None]

    of_users = {k: np.concatenate(x, axis=1) for k in ("powers", "leaks") if (x := of_slots(k))}
    others = ("irs_power", "extra_power", "received")
    parts: Any = of_users | {k: np.sum(x, axis=0) for k in others if (x := of_slots(k))}
    return Outcome(bounds, **parts)  # type: ignore[arg-type]


def _of_listeners(
    problem: Problem, outcome: Outcome, judged: list[Judged], shares: list[float], in_watts: bool
) -> dict[str, np.ndarray]:
    received, each = np.asarray(outcome.received), [x.overheard for x in judged if x.overheard]
    weights = np.concatenate([getattr(problem, f"weight_{x}") for x in problem.directions], -1)
    secret = np.concatenate(_over_time(shares, [x.secrecy_rates for x in each]), axis=-1)
    outages = np.concatenate([x.secrecy_outages for x in each], axis=-1)
    logistic = np.sum(_over_time(shares, [x.logistic for x in each]), axis=0)
    counted, arrays = weights > 0, {}
    for n, rates in enumerate(("simulated", "ideal_receiver")):
        arrays[f"{rates}_secrecy_rate"] = (weights * secret[:, n]).sum(axis=1)
        in_outage = (counted * outages[:, n]).sum(axis=1)
        arrays[f"{rates}_secrecy_outage"] = in_outage / np.maximum(counted.sum(axis=1), 1)
    for kind in NEED_LISTENERS:
        asked = as_data(replace(problem, objective=Objective(kind)))
        arrays[kind] = value_chunk(None, asked, outcome)
    arrays["logistic_power"] = harvested_power(problem, logistic) * (1 if in_watts else np.nan)
    excesses = [*received_excesses(problem.objective, outcome).values(), 0 * received]
    arrays["limit_missed"] = (np.max(excesses, axis=(0, 2)) > RATE_TOLERANCE) * 1.0
    arrays["listener_received"] = received
    return {name: np.asarray(x, received.dtype) for name, x in arrays.items()}


def _of_stations(
    problem: Problem, designs: list[Design], outcome: Outcome
) -> dict[str, np.ndarray]:
    """The outcome's powers, split over the stations as the precoders are."""
    powers, count = np.asarray(outcome.powers), problem.bs_count
    each = ((getattr(problem, SERVING[x]), problem.sizes[f"{x}_user"]) for x in problem.directions)
    serving = [np.ones((len(powers), n, count)) if x is None else x for x, n in each]

    def by_station(precoders: Any) -> np.ndarray:
        """From (drop, any subcarrier, user, antenna, stream) to (drop, user, station)."""
        squares = np.abs(np.asarray(precoders)) ** 2
        users, entries = squares.shape[-3], math.prod(squares.shape[-2:]) // count
        return squares.reshape(len(powers), -1, users, count, entries).sum(axis=(1, 4))

    def split(parts: np.ndarray, among: np.ndarray) -> np.ndarray:
        whole = parts.sum(axis=-1, keepdims=True)
        return np.sum(parts / np.where(whole > 0, whole, 1) * among[..., None], axis=1)

    sent = np.zeros((len(powers), count), powers.dtype)
    if designs := [x for x in designs if x.dl_precoders is not None]:
        parts = np.concatenate([by_station(x.dl_precoders) for x in designs], axis=1)
        if (common := designs[0].common_precoder) is not None:
            of_cells = serving[-1] * by_station(common[..., None, :, :])
            parts += np.asarray(designs[0].common_shares)[..., None] * of_cells
        sent += split(parts, powers[:, -parts.shape[1] :])
    if extras := [x.extra_precoders for x in designs if x.extra_precoders is not None]:
        parts = np.sum([by_station(x[..., None, :, :]) for x in extras], axis=0)
        sent += split(parts, np.asarray(outcome.extra_power)[:, None])
    return {"station_power": sent, "user_serving": np.concatenate(serving, axis=1) > 0}


def _of_objective(problem: Problem, outcome: Outcome) -> dict[str, np.ndarray]:
    """Only what does not follow from the rates and the powers."""
    powers, irs_power, arrays = outcome.powers, outcome.irs_power, {}
    sent = outcome.sent_power + (0 if irs_power is None else irs_power)
    if irs_power is not None or problem.objective.given:
        arrays["consumed_power"] = consumed_power(problem, sent).astype(powers.dtype)
    if problem.objective.is_sum_rate:
        return arrays
    return arrays | {
        "objective": np.array(value_chunk(None, as_data(problem), outcome)),
        "user_min_rate": _min_rates(problem).astype(powers.dtype),
    }


def _min_rates(problem: Problem) -> np.ndarray:
    each = ((MIN_RATES[x], problem.number_shapes[f"weight_{x}"]) for x in problem.directions)
    return np.concatenate([np.broadcast_to(getattr(problem.objective, k), x) for k, x in each], -1)


def _of_target(problem: Problem, found: list[Quantiles], shares: list[float]) -> dict[str, Any]:
    rates, highest = np.concatenate(_over_time(shares, [x[:2] for x in found]), axis=-1)
    is_missed = (highest < _min_rates(problem) * (1 - RATE_TOLERANCE)).any(axis=1)
    target = np.array(problem.objective.max_outage, rates.dtype)
    return {"user_quantile": rates, "missed": is_missed.astype(rates.dtype), "max_outage": target}


def _outages(judged: list[Judged] | list[Quantiles]) -> dict[str, np.ndarray]:
    def of(slot: Any) -> np.ndarray:
        if slot.outages is None:
            return np.zeros((2, *slot.outcome.powers.shape), slot.outcome.powers.dtype)
        return np.moveaxis(np.array(slot.outages), 1, 0)

    names = "user_outage", "user_ideal_receiver_outage"
    return dict(zip(names, np.concatenate(list(map(of, judged)), axis=-1), strict=True))
