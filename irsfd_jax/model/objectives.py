"""What a design is worth, from the rates that its users get and the power that it takes."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from irsfd_jax.errors import InputError
from irsfd_jax.fingerprints import as_of, hash_of, is_untraceable, program_of
from irsfd_jax.model.covariance import power_into
from irsfd_jax.model.network import Network
from irsfd_jax.model.objective_settings import (
    KINDS,
    LEAST_POWER,
    MIN_RATES,
    POWER_MODEL,
    SUM_RATE,
    Objective,
)
from irsfd_jax.model.problem import Problem
from irsfd_jax.model.propagation import incident_on_irs
from irsfd_jax.model.radios import BandBeams
from irsfd_jax.model.surfaces.elements import Phases

ForEachUser = Float[Array, " user"]
Terms = Float[Array, " _term"]  # their least is maximised. They may have either sign.


class Usage(NamedTuple):
    """All that an objective sees of a design."""

    rates: ForEachUser
    powers: ForEachUser
    irs_power: Float[Array, ""] | None  # what an active surface sends


jax.export.register_namedtuple_serialization(Usage, serialized_name=f"{__name__}.Usage")


def usage_of(network: Network, beams: BandBeams, theta: Phases, rates: ForEachUser) -> Usage:
    sent = None if theta is None else network.surface.output(theta, incident_on_irs(network, beams))
    return Usage(rates, user_powers(beams), sent)


def user_powers(beams: BandBeams) -> ForEachUser:
    """`Tr(P Pᴴ)` of each user, uplink users first, as a mean over any subcarriers."""
    powers = jnp.concatenate([power_into(rows, None) for rows in beams], axis=-1)
    return powers if powers.ndim == 1 else powers.mean(axis=0)


def weights_of(problem: Problem) -> ForEachUser:
    return jnp.concatenate([getattr(problem, f"weight_{name}") for name in problem.directions])


def min_rates_of(problem: Problem) -> ForEachUser:
    each = (
        jnp.zeros(problem.sizes[f"{name}_user"]) + getattr(problem.objective, MIN_RATES[name])
        for name in problem.directions
    )
    return jnp.concatenate(list(each))


def sum_rate(weights: ForEachUser, rates: ForEachUser) -> Float[Array, ""]:
    return jnp.sum(weights * rates)


def over_weights(weights: ForEachUser, rates: ForEachUser) -> ForEachUser:
    """A user of weight 0 is never the least."""
    return _ratio(rates, weights, jnp.where(weights.any(), jnp.inf, 0))


def geometric_mean(weights: ForEachUser, rates: ForEachUser) -> Float[Array, ""]:
    is_served = rates > 0
    logarithms = jnp.log(jnp.where(is_served, rates, 1))
    mean = jnp.exp(_ratio(jnp.sum(weights * logarithms), weights.sum()))
    return jnp.where(weights.any() & jnp.all(is_served | (weights == 0)), mean, 0)


def consumed_power(problem: Problem, sent: Any) -> Any:
    """`P / amplifier_efficiency + static_power + element_power · L`, of one drop or of many."""
    own, elements = problem.objective, problem.sizes.get("element", 0)
    return sent / own.amplifier_efficiency + own.static_power + own.element_power * elements


def _sum_rate(problem: Problem, usage: Usage) -> Float[Array, ""]:
    return sum_rate(weights_of(problem), usage.rates)


def _max_min(problem: Problem, usage: Usage) -> ForEachUser:
    return over_weights(weights_of(problem), usage.rates)


def _proportional_fair(problem: Problem, usage: Usage) -> Float[Array, ""]:
    return geometric_mean(weights_of(problem), usage.rates)


def _energy_efficiency(problem: Problem, usage: Usage) -> Float[Array, ""]:
    sent = usage.powers.sum() + (0 if usage.irs_power is None else usage.irs_power)
    return _ratio(_sum_rate(problem, usage), consumed_power(problem, sent))


def _least_power(problem: Problem, usage: Usage) -> Float[Array, ""]:
    return -usage.powers.sum()


def _ratio(above: Array, below: Array, otherwise: ArrayLike = 0) -> Array:
    """Through logarithms, so that no derivative squares a power of 1e-20 W."""
    return jnp.where(
        below > 0, above * jnp.exp(-jnp.log(jnp.where(below > 0, below, 1))), otherwise
    )


_EQUATIONS = _sum_rate, _max_min, _proportional_fair, _energy_efficiency, _least_power
_TERMS = dict(zip(KINDS, _EQUATIONS, strict=True))


def terms_of(problem: Problem, usage: Usage) -> Terms:
    kind, index = problem.objective.kind, problem.objective_index
    if callable(kind):
        return jnp.ravel(jnp.asarray(kind(usage.rates, usage.powers), float))
    if index is None:
        return jnp.ravel(_TERMS[kind](problem, usage))
    each = (jnp.broadcast_to(terms(problem, usage), usage.rates.shape) for terms in _TERMS.values())
    return jax.lax.select_n(index, *each)


def value(problem: Problem, usage: Usage) -> Float[Array, ""]:
    """As users know it: the least power is positive."""
    is_least_power = problem.objective.kind == LEAST_POWER
    if problem.objective_index is not None:
        is_least_power = problem.objective_index == list(KINDS).index(LEAST_POWER)
    return jnp.where(is_least_power, -1, 1) * terms_of(problem, usage).min()


def as_data(problem: Problem) -> Problem:
    """So that one compiled program serves all our kinds of objective, with any numbers.

    The plain sum rate keeps a faster program of its own.
    """
    own, drops = problem.objective, problem.drop_shape
    if own.is_sum_rate:
        return without_objective(problem)
    shapes = dict.fromkeys(POWER_MODEL, drops)
    shapes |= {MIN_RATES[x]: (*drops, problem.sizes[f"{x}_user"]) for x in problem.directions}
    numbers = {
        key: np.full(x, getattr(own, key)) for key, x in shapes.items() if key not in own.given
    }
    if callable(own.kind):
        return replace(problem, objective=own.changed(numbers))
    index: Any = np.full(drops, list(KINDS).index(own.kind), np.int32)
    objective = own.changed(numbers | {"kind": SUM_RATE})
    return replace(problem, objective=objective, objective_index=index)


def without_objective(problem: Problem) -> Problem:
    """For the programs that have no use for it, which would compile anew."""
    return replace(problem, objective=Objective()) if problem.objective.given else problem


@dataclass(frozen=True)
class OwnObjective:
    """A user's function, known by its traced program, since it may read globals that change."""

    program_hash: str
    function: Callable[[Array, Array], Any] = field(compare=False)

    def __call__(self, rates: ForEachUser, powers: ForEachUser) -> Any:
        with as_of(self.program_hash):
            return self.function(rates, powers)

    @staticmethod
    def of(function: Callable[[Array, Array], Any], users: int) -> "OwnObjective":
        function = function.function if isinstance(function, OwnObjective) else function

        def checked(rates: Array, powers: Array) -> Array:
            result = function(rates, powers)
            is_number = isinstance(result, jax.Array | np.ndarray | int | float)
            if not is_number or jnp.iscomplexobj(result) or not jnp.size(result):
                raise InputError(
                    f"The objective returned {str(result)[:60]}. Return one real number."
                )
            return jnp.asarray(result, float)

        each = jax.ShapeDtypeStruct((users,), jnp.zeros(0).dtype)
        try:
            return OwnObjective(hash_of(program_of(checked, each, each)), function)
        except InputError:
            raise
        except (TypeError, ValueError, IndexError) as error:
            cause = "it uses NumPy or a Python `if`" if is_untraceable(error) else str(error)
            raise InputError(
                f"The objective cannot be computed: {cause}. Give a function f(rates, powers), "
                f"in jax.numpy, of two arrays with a value for each of the {users} users."
            ) from error
