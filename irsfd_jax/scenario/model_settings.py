"""How a scenario's settings choose each link's channel models. It imports no JAX."""

import inspect
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from irsfd_jax import limits
from irsfd_jax.checks import as_function, as_number, check_keys, plain
from irsfd_jax.declarations import ANY_PART, Kind
from irsfd_jax.errors import InputError
from irsfd_jax.model.layout import BETWEEN_IRSS, ends

Scenario = Any  # `settings.py`, which has that class, imports this module

EXPONENT, FREE_SPACE, ISOTROPIC = "exponent", "free_space", "isotropic"
STANDARDS = ("uma", "umi", "office")
LAWS = EXPONENT, FREE_SPACE, *(x + state for x in STANDARDS for state in ("", "_los", "_nlos"))
_SIMPLE = bool | int | float | str  # what a table can hold


class Parameters(dict[str, Any]):
    """Of a user's model, by name."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


def _as_model(name: str, value: Any) -> Any:
    if isinstance(value, type) or not (callable(value) or isinstance(value, str)):
        raise InputError(
            f"{name}={str(value)[:80]} is not allowed. Give a function of the places and the "
            "channel, or its name as module.function."
        )
    return value


def _as_parameters(name: str, value: Any) -> Parameters | None:
    if not isinstance(value, Mapping):
        raise InputError(f"{name}={value} is not allowed. Name each one: {name}.loss_db=20.")
    given = Parameters({str(key): plain(x) for key, x in value.items() if x is not None})
    for key, x in given.items():
        if not isinstance(x, _SIMPLE) or x != x:
            raise InputError(f"{name}.{key}={x} is not allowed. Give one number, flag or word.")
    return given or None


MODEL = Kind(_as_model, static=True, takes_arrays=True)
PARAMETERS = Kind(_as_parameters, parts=(ANY_PART,), static=True)


def user_model(given: Callable[..., Any] | str) -> Callable[..., Any]:
    if isinstance(_as_model("channel_model", given), str):
        return as_function("channel_model", str(given), "Give module.function.")
    return given  # type: ignore[return-value]


def defaults_of(given: Callable[..., Any] | str) -> dict[str, Any]:
    """Of a user's model, by the name of each further argument."""
    every = list(inspect.signature(user_model(given)).parameters.values())
    if len(every) < 2 and not any(x.kind == x.VAR_POSITIONAL for x in every):
        raise InputError("channel_model must take two arguments: the places, and the channel.")
    return {x.name: x.default for x in every[2:] if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)}


def model_name(s: Scenario) -> str | None:
    own = s.channel_model
    while isinstance(own, partial):
        own = own.func
    return own if isinstance(own, str | None) else getattr(own, "__name__", type(own).__name__)


def parameters_of(s: Scenario) -> dict[str, Any]:
    """With the defaults. One whose default is a float stays a float, and compiles nothing."""
    if s.channel_model is None:
        return {}
    defaults = defaults_of(s.channel_model)
    check_keys("model_parameters", given := s.model_parameters or {}, defaults)
    values = {key: x for key, x in defaults.items() if isinstance(x, _SIMPLE)} | given
    for key, default in defaults.items():
        if default is inspect.Parameter.empty and key not in given:
            raise InputError(f"model_parameters.{key} is missing. channel_model has no default.")
        if isinstance(default, float):
            is_infinite = str(values[key]) in ("inf", "-inf")  # YAML's is text
            name = f"model_parameters.{key}"
            values[key] = float(values[key]) if is_infinite else as_number(name, values[key])
    return values


def has_double_reflection(s: Scenario) -> bool:
    return s.double_reflection and s.irs_count > 1


def links_in_the_air(s: Scenario) -> list[str]:
    """Those that have a length, and so pass through the models."""
    links = [name for name in s.links if name != "bs_to_bs" or s.bs_count > 1]
    return links + [BETWEEN_IRSS] * has_double_reflection(s)


def standard_of(s: Scenario, link: str) -> str | None:
    name = s.path_loss.of(link).partition("_")[0]
    return name if name in STANDARDS else None


def has_standard(s: Scenario) -> bool:
    return any(standard_of(s, name) for name in links_in_the_air(s))


def rician_of(s: Scenario, link: str) -> float | None:
    """None where the standard draws it."""
    is_in_the_air = link != "bs_to_bs" or s.bs_count > 1
    is_drawn = is_in_the_air and standard_of(s, link) and not s.rician.is_given(link)
    return None if is_drawn else s.rician.of(link)


def has_paths(s: Scenario) -> bool:
    return any(s.paths.of(name) for name in links_in_the_air(s))


def has_plain_links(s: Scenario) -> bool:
    """Whether no model looks at the places of the antennas."""
    return not has_paths(s) and s.channel_model is None


def is_isotropic(s: Scenario) -> bool:
    return s.irs_spacing is not None if s.irs_scattering is None else s.irs_scattering == ISOTROPIC


def spacing_of(s: Scenario) -> float:
    return s.irs_spacing or 0.5


def grid_within(s: Scenario, side: float) -> tuple[int, int]:
    count = math.floor(side / spacing_of(s) * 1.001)  # a spacing is typed with a few digits
    return count, count


def use_of_carrier(s: Scenario) -> str | None:
    """A setting that cannot do without it."""
    laws = [x for x in map(s.path_loss.of, links_in_the_air(s)) if x != EXPONENT]
    if s.reference_gain_db is None and s.path_loss.all != EXPONENT:
        laws.append(s.path_loss.all)
    if laws:
        return f"path_loss={laws[0]}"
    return "paths, for their beam squint," if (s.subcarriers or 1) > 1 and has_paths(s) else None


def check_models(s: Scenario) -> None:
    if s.carrier_ghz is None and (use := use_of_carrier(s)):
        raise InputError(f"{use} needs carrier_ghz. Give it, as in carrier_ghz=28.")
    parameters_of(s)
    sending = any(ends(name)[0] == "bs" for name in s.links)
    keys = ["bs_tx_antennas"] * sending + ["bs_rx_antennas"] * ("ul" in s.directions)
    for key in (key for key in keys if getattr(s, key) % s.bs_rows):
        raise InputError(
            f"bs_rows={s.bs_rows} does not divide {key}={getattr(s, key)}. Give a multiple of it."
        )
    if (s.irs_element_area or 0) > spacing_of(s) ** 2 * (1 + 1e-3):
        raise InputError(
            f"irs_element_area={s.irs_element_area:g} would make the elements overlap. Give at "
            f"most {spacing_of(s) ** 2:g}, the square of irs_spacing."
        )
    if has_double_reflection(s):
        _check_double_reflection(s)


def _check_double_reflection(s: Scenario) -> None:
    cascades = "it describes paths over one element. Give nmse_db in its place"
    others = dict.fromkeys(
        ("pilot_frames", "relative_cascade_error", "relative_error_radius"), cascades
    )
    others["subcarriers"] = (
        "irs_to_irs is one matrix for all of them, and so has no delay. Keep one"
    )
    for key in (key for key in others if getattr(s, key) is not None):
        raise InputError(f"{key} cannot go with double_reflection: {others[key]}.")
    if s.sizes["element"] > (most := limits.MOST_CORRELATED_ELEMENTS):
        raise InputError(f"double_reflection allows {most} elements in all. Lower irs_size.")
