"""The functions that users call to draw drops: counted ones, or fresh ones for training."""

import math
from dataclasses import replace
from functools import partial

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from irsfd_jax.checks import as_count, check_type
from irsfd_jax.engine import kernels
from irsfd_jax.engine.batching import default_chunk_size, is_traced, map_drops
from irsfd_jax.engine.effort import BYTES_OF_A_DROP, CALLS, effort_for, unless_chosen
from irsfd_jax.engine.estimation import Training
from irsfd_jax.errors import InputError, counted, note
from irsfd_jax.limits import MOST_DROPS, check_memory
from irsfd_jax.model.correlation import with_correlated_antennas, with_matrices
from irsfd_jax.model.layout import LINK_AXES
from irsfd_jax.model.problem import Problem
from irsfd_jax.model.randomness import fresh_indices
from irsfd_jax.pytree import bytes_of
from irsfd_jax.scenario.advice import on_settings
from irsfd_jax.scenario.distribution import distribution_of, irs_correlation_of
from irsfd_jax.scenario.model_settings import has_double_reflection
from irsfd_jax.scenario.relative_errors import with_relative_errors
from irsfd_jax.scenario.settings import Scenario

_BYTES_A_DRAWN_ENTRY = 16  # in its chunk, and joined


def draw_problem(scenario: Scenario, drops: int, seed: int = 0) -> Problem:
    """Draw random drops: the users' places, and the estimates of their channels.

    With pilots, the estimates are cascades, and the problem's `truth` has the true channels.

    Args:
        scenario: The system to draw from.
        drops: How many. They are the first drops that `simulate` and `irsfd` use with this seed.
        seed: The same seed gives the same drops.

    Example:
        >>> irs.draw_problem(irs.Scenario(), drops=4).bs_to_irs.estimate.shape
        (4, 100, 15)
    """
    check_type("scenario", scenario, Scenario, "Give one, as in Scenario(snr_db=20).")
    indices = np.arange(as_count("drops", drops, 1, MOST_DROPS))
    seed, entries = as_count("seed", seed, 0), _check_room_for(scenario, len(indices))
    distribution = distribution_of(scenario)
    draw = partial(kernels.draw_chunk, distribution, seed)
    one_drop = jax.ShapeDtypeStruct((entries,), np.complex64)
    work = len(indices) * max(1, bytes_of(one_drop) / BYTES_OF_A_DROP)
    with unless_chosen(effort_for(work, CALLS)):
        white = map_drops(draw, indices, scenario.subcarriers and default_chunk_size(one_drop))
        if scenario.pilot_frames:
            return Training(scenario).estimated_all(seed, white)
    return jax.device_put(_with_stated_errors(scenario, white, distribution.has_errors))


def fresh_drops(scenario: Scenario, key: PRNGKeyArray, drops: int, seed: int = 0) -> Problem:
    """Draw drops to train on, which no sweep has. It works under `jax.jit`, with a traced `key`.

    The problem's `truth` has the true channels, unless the errors are bounded. Where they are only
    stated, it is one draw of them. With `pilot_frames`, `problem.pilots` gives what was received.

    Args:
        scenario: The system to draw from.
        key: From `jax.random.key`. Each gives other drops.
        drops: How many.
        seed: That of the sweep in which your network will run. It chooses random pilot patterns.

    Example:
        >>> import jax
        >>> scenario = irs.Scenario.downlink(irs_size=4, pilot_frames=2)
        >>> draw = jax.jit(lambda key: irs.fresh_drops(scenario, key, drops=8))
        >>> draw(jax.random.key(0)).pilots("bs_to_dl").received.shape
        (8, 4, 1, 8, 2)
    """
    check_type("scenario", scenario, Scenario, "Give one, as in Scenario(snr_db=20).")
    drops, seed = as_count("drops", drops, 1, MOST_DROPS), as_count("seed", seed, 0)
    try:
        indices = fresh_indices(key, drops)
    except (TypeError, ValueError):
        raise InputError("key is not one random key. Give jax.random.key(0) or the like.") from None
    _check_room_for(scenario, drops)
    distribution = distribution_of(scenario)
    white = kernels.draw_chunk(distribution, seed, indices)
    if scenario.pilot_frames:
        training = Training(scenario)
        if not is_traced(indices):  # a step seldom reads the estimates, and then takes no room
            training.check_room_for(drops)
        return training.estimated(seed, True, white, indices, shows_pilots=True)
    problem = _with_stated_errors(scenario, white, distribution.has_errors)
    if problem.error_radius_dl is not None:
        return problem
    return replace(problem, truth=Problem(**kernels.truth_chunk(seed, None, problem, indices)))


def _check_room_for(scenario: Scenario, drops: int) -> int:
    """Returns the entries of a drop."""
    entries = sum(math.prod(scenario.sizes[x] for x in LINK_AXES[name]) for name in scenario.links)
    entries *= scenario.subcarriers or 1
    entries += has_double_reflection(scenario) * scenario.sizes["element"] ** 2
    check_memory(
        _BYTES_A_DRAWN_ENTRY * drops * entries,
        f"A problem of {counted(drops, 'drop')}",
        "Draw fewer drops, or use simulate.",
    )
    note(*on_settings([scenario]))
    return entries


def _with_stated_errors(scenario: Scenario, white: Problem, has_others: bool) -> Problem:
    white = with_relative_errors(scenario, white, has_others)
    correlated = with_correlated_antennas(white, scenario.error_correlation)
    return with_matrices(correlated, irs_correlation_of(scenario))
