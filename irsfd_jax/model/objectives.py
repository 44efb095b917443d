"""The objectives and constraints that users state, as a goal for the core."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from irsfd_jax.core.goal import (
    Excesses,
    ForEachUser,
    Goal,
    OutageTarget,
    Outcome,
    Terms,
    geometric_mean,
    over_weights,
    ratio,
    sum_rate,
)
from irsfd_jax.core.listeners import secrecy_rates
from irsfd_jax.errors import InputError
from irsfd_jax.fingerprints import Hashed, hash_of, is_untraceable, program_of
from irsfd_jax.model.layout import DIRECTION_AXES
from irsfd_jax.model.objective_settings import (
    HARVESTING,
    KINDS,
    LEAST_POWER,
    LEAST_TIME_SHARE,
    MIN_RATES,
    NEED_LISTENERS,
    OUTAGE,
    POWER_MODEL,
    RECEIVED_LIMITS,
    SECRECY,
    SENSING,
    SUM_RATE,
    Objective,
)
from irsfd_jax.model.problem import Problem
from irsfd_jax.model.translation import Translation

_KINK = 0.01  # bit/s/Hz, at most, over which a kink of the secrecy rate is rounded off
_LEAST_LEAK = 1e-9


def consumed_power(problem: Problem, sent: Any) -> Any:
    """`P / amplifier_efficiency + static_power + element_power · L`, of one drop or of many."""
    own, elements = problem.objective, problem.sizes.get("element", 0)
    return sent / own.amplifier_efficiency + own.static_power + own.element_power * elements


def _energy_efficiency(problem: Problem, weights: ForEachUser, outcome: Outcome) -> Array:
    sent = outcome.sent_power + (0 if outcome.irs_power is None else outcome.irs_power)
    return ratio(sum_rate(weights, outcome.rates), consumed_power(problem, sent))


def _secrecy_rate(_: Problem, weights: ForEachUser, outcome: Outcome) -> Array:
    assert outcome.leaks is not None
    return sum_rate(weights, secrecy_rates(outcome.rates, outcome.leaks))


def _smooth_secrecy_rate(weights: ForEachUser, outcome: Outcome) -> Array:
    """For an ascent: with no kink between listeners, and with a gradient below 0."""
    assert outcome.leaks is not None
    width = _KINK * jnp.tanh(outcome.leaks.sum(axis=1) + outcome.rates + _LEAST_LEAK)
    margins = outcome.rates - width * jax.nn.logsumexp(outcome.leaks / width[:, None], axis=1)
    return sum_rate(weights, jax.nn.leaky_relu(margins, _KINK))


def harvested_power(problem: Problem, received: Any) -> Any:
    """Of one drop or of many."""
    return (problem.weight_listener * received).sum(axis=-1)


def beampattern_gains(problem: Problem, received: Any) -> Array:
    return over_weights(jnp.asarray(problem.weight_listener), received)


# In the order of `KINDS`.
_TERMS: dict[str, Callable[[Problem, ForEachUser, Outcome], Array]] = {
    SUM_RATE: lambda _, weights, outcome: sum_rate(weights, outcome.rates),
    "max_min": lambda _, weights, outcome: over_weights(weights, outcome.rates),
    "proportional_fair": lambda _, weights, outcome: geometric_mean(weights, outcome.rates),
    "energy_efficiency": _energy_efficiency,
    LEAST_POWER: lambda _, weights, outcome: -outcome.sent_power,
    HARVESTING: lambda problem, _, outcome: harvested_power(problem, outcome.received),
    SENSING: lambda problem, _, outcome: beampattern_gains(problem, outcome.received),
    SECRECY: _secrecy_rate,
}


def weights_of(problem: Problem) -> ForEachUser:
    return jnp.concatenate([_weights(problem, name) for name in problem.directions])


def _weights(problem: Problem, direction: str) -> Array:
    return jnp.asarray(getattr(problem, f"weight_{direction}"))


def _min_rates(problem: Problem, direction: str) -> Array:
    given = getattr(problem.objective, MIN_RATES[direction])
    return jnp.zeros(problem.sizes[f"{direction}_user"]) + given


def min_rates_of(translation: Translation) -> ForEachUser:
    """As means over all the time. A slot of half duplex holds those within it."""
    if translation.shares is None:
        return translation.for_users(_min_rates)
    each = jnp.maximum(translation.shares, LEAST_TIME_SHARE)
    shares = {x.directions[0]: each[n] for n, x in enumerate(translation.problems)}
    return translation.for_users(lambda x, name: shares[name] * _min_rates(x, name))


def _terms(problem: Problem, weights: ForEachUser, outcome: Outcome) -> Terms:
    kind, index = problem.objective.kind, problem.objective_index
    if callable(kind):
        return _called(problem.objective, "kind", outcome)
    if index is None:
        return jnp.ravel(_TERMS[kind](problem, weights, outcome))
    kinds = [x for x in KINDS if x not in NEED_LISTENERS or (problem.listeners and x != SECRECY)]
    each = [jnp.ravel(_TERMS[x](problem, weights, outcome)) for x in kinds]
    return jax.lax.select_n(index, *(jnp.resize(x, (max(map(len, each)),)) for x in each))


def received_excesses(objective: Objective, outcome: Outcome) -> dict[str, Excesses]:
    """The share of its limit by which each listener's power is too low, or too high."""
    excesses = {}
    for key, given in objective.only(*RECEIVED_LIMITS).given.items():
        assert outcome.received is not None
        is_least, limit = key == RECEIVED_LIMITS[0], jnp.asarray(given, float)
        over = ratio(jnp.asarray(outcome.received), limit, 2 * is_least) - 1
        excesses[key] = -over if is_least else over
    return excesses


def excesses_of(objective: Objective, outcome: Outcome) -> dict[str, Excesses]:
    """By the settings that ask for them. The minimum rates are not among them."""
    own = (
        {"constraints": _called(objective, "constraints", outcome)} if objective.constraints else {}
    )
    return own | received_excesses(objective, outcome)


def goal_of(translation: Translation) -> Goal:
    first, weights = translation.problems[0], translation.for_users(_weights)
    objective, outage = first.objective, None
    if objective.has_outage:
        is_ideal = objective.outage_rate == "ideal_receiver"
        outage = OutageTarget(jnp.asarray(objective.max_outage, float), is_ideal)
    # With time switching, the plain sum rate would share the time by the bounds.
    plain = () if first.used_hardware.star == "time" else OUTAGE
    if all(x.objective.without(*plain).is_sum_rate for x in translation.problems):
        return Goal(weights, outage=outage)

    def terms(outcome: Outcome) -> Terms:
        own = translation.of_users(weights), translation.outcome(outcome)
        return (
            _smooth_secrecy_rate(*own)[None] if objective.kind == SECRECY else _terms(first, *own)
        )

    def excesses(outcome: Outcome) -> Excesses:
        return jnp.concatenate([*excesses_of(objective, translation.outcome(outcome)).values()])

    constraints, is_whole = excesses if objective.has_constraints else None, reads_design(objective)
    reads_leaks = is_whole or objective.kind == SECRECY
    return Goal(
        weights, terms, min_rates_of(translation), constraints, is_whole, outage, reads_leaks
    )


def value(problem: Problem, outcome: Outcome) -> Float[Array, ""]:
    """As users know it: a minimised power is positive."""
    is_power = problem.objective.kind == LEAST_POWER
    if problem.objective_index is not None:
        is_power = problem.objective_index == list(KINDS).index(LEAST_POWER)
    return jnp.where(is_power, -1, 1) * _terms(problem, weights_of(problem), outcome).min()


def as_data(problem: Problem) -> Problem:
    """So that one compiled program serves all our kinds of objective, with any numbers.

    The plain sum rate keeps a faster program of its own, and the secrecy rate a slower one.
    """
    own, drops = problem.objective, problem.drop_shape
    if own.is_sum_rate:
        return without_objective(problem)
    if own.without(*OUTAGE).is_sum_rate:
        return replace(problem, objective=own.only(*OUTAGE))
    own = own if own.has_outage else own.without(*OUTAGE)
    shapes = dict.fromkeys(POWER_MODEL, drops)
    shapes |= {MIN_RATES[x]: (*drops, problem.sizes[f"{x}_user"]) for x in problem.directions}
    numbers = {
        key: np.full(x, getattr(own, key)) for key, x in shapes.items() if key not in own.given
    }
    if callable(own.kind) or own.kind == SECRECY:
        return replace(problem, objective=own.changed(numbers))
    index: Any = np.full(drops, list(KINDS).index(own.kind), np.int32)
    objective = own.changed(numbers | {"kind": SUM_RATE})
    return replace(problem, objective=objective, objective_index=index)


def without_objective(problem: Problem) -> Problem:
    """For the programs that have no use for it, which would compile anew."""
    return replace(problem, objective=Objective()) if problem.objective.given else problem


def reads_design(objective: Objective) -> bool:
    """Whether a user's function may read more of the outcome than the rates and the powers."""
    return any(_takes_outcome(_unwrapped(x)) for x in objective.functions.values())


def _unwrapped(function: Callable[..., Any]) -> Callable[..., Any]:
    return function.function if isinstance(function, Hashed) else function


def _takes_outcome(function: Callable[..., Any]) -> bool:
    """Otherwise it is `f(rates, powers)`."""
    try:
        signature = inspect.signature(function)
        signature.bind(0, 0)
    except TypeError:
        return True
    except ValueError:  # it has no signature
        return False
    return next(iter(signature.parameters)) == "outcome"


def _arguments(function: Callable[..., Any], outcome: Outcome) -> tuple[Any, ...]:
    return (outcome,) if _takes_outcome(_unwrapped(function)) else outcome[:2]


def _called(objective: Objective, key: str, outcome: Outcome) -> Float[Array, " _value"]:
    function = objective.functions[key]
    return jnp.ravel(_checked(key, function, len(outcome.rates), *_arguments(function, outcome)))


def _checked(key: str, function: Callable[..., Any], users: int, *arguments: Any) -> Array:
    name = "objective" if key == "kind" else "function of the constraints"
    try:
        result = function(*arguments)
    except InputError:
        raise
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        cause = "it uses NumPy or a Python `if`" if is_untraceable(error) else str(error)
        raise InputError(
            f"The {name} cannot be computed: {cause}. Give a function in jax.numpy: f(rates, "
            f"powers), of two arrays with a value for each of the {users} users, or f(outcome), of "
            "an irs.Outcome, whose theta is empty in a scheme with no IRS."
        ) from error
    is_number = isinstance(result, jax.Array | np.ndarray | int | float)
    if not is_number or jnp.iscomplexobj(result) or not jnp.size(result):
        raise InputError(f"The {name} returned {str(result)[:60]}. Return one real number.")
    return jnp.asarray(result, float)


def hashed_functions(objective: Objective, problem: Problem) -> dict[str, Hashed]:
    """A user's functions, by their settings. Of the problem, only the shapes count."""
    hashed = {}
    for key, given in objective.functions.items():
        function, shapes = _unwrapped(given), _outcome_shapes(problem)
        checked = partial(_checked, key, function, len(shapes.rates))
        hashed[key] = Hashed(hash_of(program_of(checked, *_arguments(function, shapes))), function)
    return hashed


def _outcome_shapes(problem: Problem) -> Outcome:
    sizes, hardware = problem.sizes, problem.used_hardware

    def like(kind: type, *shape: int) -> Any:
        return jax.ShapeDtypeStruct(shape, jnp.zeros(0, kind).dtype)

    users = like(float, sum(sizes[f"{name}_user"] for name in problem.directions))
    senders = {"ul": sizes.get("ul_user", 0), "dl": 1}
    antennas = [sizes[DIRECTION_AXES[x][1]] for x in problem.directions for _ in range(senders[x])]
    shape = problem.block_sizes.values() if hardware.has_groups else [sizes.get("element", 0)]
    return Outcome(
        users,
        users,
        like(float) if hardware.is_active else None,
        tuple(like(complex, x, x) for x in antennas),
        *(like(complex, *shape) for _ in hardware.surface_fields),
    )._replace(
        extra_power=like(float) if problem.extra_streams else None,
        received=like(float, problem.listeners) if problem.listeners else None,
        leaks=like(float, len(users), problem.listeners) if problem.listeners else None,
    )
