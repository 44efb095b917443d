"""That `irs_to_irs` suits its problem, and whether its paths can lead a wave back."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Complex

from irsfd_jax.checks import as_count, is_tracer
from irsfd_jax.errors import InputError
from irsfd_jax.limits import MOST_REFLECTIONS
from irsfd_jax.model.problem import Problem

_ROUND_OFF = 1e-4  # of a lossless S, whose norm is 1
_NO_MODEL = {
    "star": "S does not say on which side of an element a wave arrives",
    "power_irs": "the waves between amplifiers have no budget in closed form, and may oscillate",
    "phase_noise_deg": "the mean of Θ_S over that noise has no closed form",
}


def check_hardware(problem: Problem) -> None:
    if problem.irs_to_irs is None:
        return
    name = "paths between elements (irs_to_irs, or double_reflection)"
    for key in problem.hardware.only(*_NO_MODEL).given:
        raise InputError(f"{key} cannot go with {name}: {_NO_MODEL[key]}. Keep one.")
    if problem.has_cascades or (problem.truth and problem.truth.has_cascades):
        raise InputError(
            f"Cascaded channels or errors cannot go with {name}, which depend on each hop. Give "
            "both hops, with their own errors."
        )


def check_truth(problem: Problem, truth: Problem) -> None:
    ours, theirs = problem.irs_to_irs, truth.irs_to_irs
    if theirs is None or is_tracer(theirs) or is_tracer(ours) or "element" not in problem.sizes:
        return
    is_alike = ours is not None and np.shape(theirs)[-2:] == np.shape(ours)[-2:]
    if not is_alike or not np.allclose(np.asarray(ours), np.asarray(theirs), 1e-5, 0):
        raise InputError(
            "The truth has another irs_to_irs than the estimates, but that is known exactly. Give "
            "it to the estimates. For a design that ignores it, give hardware.aware=false."
        )


def with_reflection_order(problem: Problem) -> Problem:
    """A traced S keeps the order that the problem has."""
    s, most = problem.irs_to_irs, problem.most_reflections
    if s is None:
        return replace(problem, reflection_order=None, most_reflections=None)
    if most is not None:
        most = as_count("most_reflections", most, 2, MOST_REFLECTIONS)
    if is_tracer(s):
        order = problem.reflection_order
        fits = len(order or ()) == s.shape[-1]
        return replace(problem, most_reflections=most, reflection_order=order if fits else None)
    each = np.asarray(s).reshape(-1, *s.shape[-2:])
    each = each[:1] if not each.strides[0] or (each == each[:1]).all() else each
    order = _order_of((each != 0).any(axis=0))
    if order is None and most is None:
        _check_passive(each)
    return replace(problem, most_reflections=most, reflection_order=order)


def _order_of(leads: Bool[np.ndarray, "element element"]) -> tuple[int, ...] | None:
    """How many elements a wave may have met before each. None if that has no near end."""
    order = np.zeros(len(leads), int)
    is_reached: Any = np.ones(len(leads), bool)
    for _ in range(MOST_REFLECTIONS):
        if not (is_reached := leads[:, is_reached].any(axis=1)).any():
            return tuple(order.tolist())
        order += is_reached
    return None


def _check_passive(each: Complex[np.ndarray, "drop element element"]) -> None:
    sizes = np.abs(each)
    squared_bounds = sizes.sum(axis=1).max(axis=1) * sizes.sum(axis=2).max(axis=1)
    for drop in np.flatnonzero((squared_bounds >= 1) & np.isfinite(squared_bounds)):
        s = each[drop].astype(complex)
        try:  # far faster than the singular values
            np.linalg.cholesky((1 + _ROUND_OFF) ** 2 * np.eye(len(s)) - s.conj().T @ s)
        except np.linalg.LinAlgError:
            norm = np.linalg.norm(s, 2)
            raise InputError(
                f"irs_to_irs has the spectral norm {norm:.4g} in drop {drop + 1}, counted from 1, "
                "so waves that go back and forth would grow. Give a passive scattering matrix, "
                "whose norm is below 1, and no impedances. Or give most_reflections=2."
            ) from None
