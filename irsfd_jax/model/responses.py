"""A user's own surface as a table of θ: its states, or samples along its response.

A function is sampled once, so the kernels, the store and the files hold data and none of its code.
"""

import math
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Complex

from irsfd_jax.checks import as_number, as_path, plain
from irsfd_jax.errors import InputError
from irsfd_jax.limits import MOST_STATES
from irsfd_jax.text.reflections import read_reflections

_MOST_MODULUS = 1.05  # a measured reflection may come out a little above 1
_PROBES = 2**16
_MOST_GAP = 2e-5  # between a response and the lines that join its samples


def as_states(value: Any) -> Any:
    return None if value is None else _as_table("surface_states", value)


def as_response(value: Any, control_range: Any) -> Any:
    if callable(value):
        return _as_table("surface_response", _sampled(value, *_as_range(control_range)))
    if control_range is not None:
        raise InputError("control_range goes with a function as surface_response. Leave it out.")
    return None if value is None else _as_table("surface_response", value)


def _as_table(name: str, value: Any) -> Any:
    if isinstance(value, jax.core.Tracer):
        return value
    if isinstance(value, str | os.PathLike):
        value = read_reflections(as_path(name, os.fspath(value)))
    try:
        table = np.array(value).astype(complex)
    except (TypeError, ValueError):
        table = np.array(np.nan)
    if table.shape[1:] == (1,):  # a column, as from MATLAB
        table = table[:, 0]
    if table.ndim not in (1, 2) or not 2 <= table.shape[-1] <= MOST_STATES:
        raise InputError(f"{name} is no list of 2 to {MOST_STATES} complex θ. Give one, or a file.")
    if not (largest := np.abs(table).max()) <= _MOST_MODULUS:
        raise InputError(
            f"{name} holds a θ of modulus {largest:.3g}, and a passive element has at most 1. "
            "Give amplitude · exp(1j · phase)."
        )
    if (table == table[..., :1]).all(axis=-1).any():
        raise InputError(f"{name} holds one θ alone. Give two that differ, or use fixed_theta.")
    return table[0] if table.ndim == 2 and (table == table[:1]).all() else table


def _as_range(value: Any) -> tuple[float, float]:
    ends = [-math.pi, math.pi] if value is None else plain(value)
    if isinstance(ends, list) and len(ends) == 2:
        low, high = (as_number("control_range", each) for each in ends)
        if low < high:
            return low, high
    raise InputError(f"control_range={value} is not allowed. Give [lowest, highest].")


def _sampled(response: Callable[[Any], Any], low: float, high: float) -> Complex[np.ndarray, " n"]:
    """At equal distances along the curve, which makes the control's own scale immaterial."""
    controls = np.linspace(low, high, _PROBES)
    probes = _values(response, controls)
    gone = np.append(0, np.cumsum(np.abs(np.diff(probes))))
    for count in (512, 1024, 2048, MOST_STATES):
        # Every other one is a sample, and those between show how far the lines stray.
        both = _values(response, np.interp(np.linspace(0, gone[-1], 2 * count - 1), gone, controls))
        samples = both[::2]
        if np.abs(both[1::2] - (samples[1:] + samples[:-1]) / 2).max() <= _MOST_GAP:
            break
    if np.abs(np.diff(samples)).max() > 1.5 * gone[-1] / (count - 1):
        raise InputError(
            "surface_response jumps within control_range. Give a continuous function, or its "
            "values as surface_states."
        )
    return samples


def _values(response: Callable[[Any], Any], controls: np.ndarray) -> Complex[np.ndarray, " n"]:
    with jax.ensure_compile_time_eval(), jax.enable_x64(True):
        try:
            values = np.asarray(response(controls), complex)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"surface_response fails on an array of controls: {error}. Write it with NumPy or "
                "jax.numpy, element by element."
            ) from error
    if values.shape != controls.shape or not np.isfinite(values).all():
        raise InputError(
            f"surface_response gives no finite θ for each control from {controls[0]:g} to "
            f"{controls[-1]:g}. Give one that does, or another control_range."
        )
    return values
