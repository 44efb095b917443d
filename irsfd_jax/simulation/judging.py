"""From the designs of a scheme's time slots to each drop's record."""

from dataclasses import replace
from typing import Any

import numpy as np

from irsfd_jax.config.schemes import Scheme, time_shares
from irsfd_jax.core.goal import Outcome
from irsfd_jax.engine.batching import Indices
from irsfd_jax.engine.kernels import Judged, slots_outcome_chunk, value_chunk
from irsfd_jax.model.design import Design
from irsfd_jax.model.evaluation import Quantiles
from irsfd_jax.model.layout import METRICS, SERVING
from irsfd_jax.model.objective_settings import MIN_RATES, RATE_TOLERANCE
from irsfd_jax.model.objectives import as_data, consumed_power, reads_design, without_objective
from irsfd_jax.model.problem import Problem
from irsfd_jax.simulation.points import Point
from irsfd_jax.simulation.schemes import slots_of
from irsfd_jax.solvers.interface import Solution, Status, worst_status
from irsfd_jax.store.records import Records
from irsfd_jax.store.series import records


def judge(
    scheme: Scheme,
    point: Point,
    drawn: Problem,
    slots: list[Problem],
    solutions: list[Solution],
    indices: Indices,
) -> Records:
    """Rates are means over time."""
    shares = time_shares(scheme, drawn.directions, point.ul_share)
    designs = [point.as_applied(scheme, x, y.design) for x, y in zip(slots, solutions, strict=True)]
    each = zip(slots, designs, shares, strict=True)
    judged = [point.evaluate(scheme, slot, design, indices, share) for slot, design, share in each]
    rates = np.sum(_over_time(shares, [x.sums for x in judged]), axis=0)
    user_rates = np.concatenate(_over_time(shares, [x.users for x in judged]), axis=-1)
    arrays = dict(zip(METRICS, rates, strict=True))
    arrays |= {f"user_{metric}": each for metric, each in zip(METRICS, user_rates, strict=True)}
    arrays["user_power"] = np.concatenate([x.outcome.powers for x in judged], axis=-1)
    (whole,) = slots_of(
        replace(scheme, duplex="FD"), point.objective.in_problem(drawn.without_truth())
    )
    outcome = _outcome(judged, shares, arrays["user_bound"])
    if reads_design(whole.objective):
        of_all = point.correlation_in(slots[0]), point.shares_together(scheme)
        bare = [without_objective(slot).without_truth() for slot in slots]
        outcome = Outcome(*outcome[:3], *slots_outcome_chunk(*of_all, bare, designs)[3:])
    others: dict[str, Any] = {}
    if drawn.bs_count > 1:
        others |= _of_stations(drawn, designs[-1], outcome)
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
    iterations = np.max([x.iterations for x in solutions], axis=0)
    return records(arrays | {"status": status.astype(np.int8), "iterations": iterations} | others)


def _over_time(shares: list[float], each: list[Any]) -> list[np.ndarray]:
    return [share * np.array(x) for share, x in zip(shares, each, strict=True)]


def _outcome(judged: list[Judged], shares: list[float], bounds: np.ndarray) -> Outcome:
    powers = np.concatenate(_over_time(shares, [x.outcome.powers for x in judged]), axis=-1)
    irs_power = None
    if judged[0].outcome.irs_power is not None:
        irs_power = np.sum(_over_time(shares, [x.outcome.irs_power for x in judged]), axis=0)
    return Outcome(bounds, powers, irs_power)  # type: ignore[arg-type]


def _of_stations(problem: Problem, last: Design, outcome: Outcome) -> dict[str, np.ndarray]:
    """`last` is the design of the last slot, which has any downlink."""
    powers, count = np.asarray(outcome.powers), problem.bs_count
    each = ((getattr(problem, SERVING[x]), problem.sizes[f"{x}_user"]) for x in problem.directions)
    serving = [np.ones((len(powers), n, count)) if x is None else x for x, n in each]
    sent = np.zeros((len(powers), count), powers.dtype)
    if last.dl_precoders is not None:
        users, antennas, streams = last.dl_precoders.shape[-3:]
        squares = np.abs(np.asarray(last.dl_precoders)) ** 2
        parts = squares.reshape(len(powers), -1, users, count, antennas // count * streams).sum(
            (1, 4)
        )
        whole = parts.sum(axis=-1, keepdims=True)
        sent += (parts / np.where(whole > 0, whole, 1) * powers[:, -users:, None]).sum(axis=1)
    return {"station_power": sent, "user_serving": np.concatenate(serving, axis=1) > 0}


def _of_objective(problem: Problem, outcome: Outcome) -> dict[str, np.ndarray]:
    """Only what does not follow from the rates and the powers."""
    powers, irs_power, arrays = outcome.powers, outcome.irs_power, {}
    sent = powers.sum(axis=-1) + (0 if irs_power is None else irs_power)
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
