"""How good a design is for a problem of one drop, and whether it keeps the constraints."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from irsfd_jax.core.band import mean_over_band
from irsfd_jax.core.goal import Outcome, outcome_of, ratio, shortfall, sum_rate, user_powers
from irsfd_jax.core.outage import over_draws, quantiles, share_below
from irsfd_jax.core.propagation import leaving_irs
from irsfd_jax.core.rates import mmse_combiners, rates_on_draws, user_bounds
from irsfd_jax.model.access import cancelled_messages, excesses_of_access
from irsfd_jax.model.design import Design
from irsfd_jax.model.layout import DIRECTION_KEYS, SERVING, Metrics
from irsfd_jax.model.objective_settings import RATE_TOLERANCE, RECEIVED_LIMITS
from irsfd_jax.model.objectives import excesses_of, goal_of, min_rates_of, weights_of
from irsfd_jax.model.problem import Problem
from irsfd_jax.model.randomness import drop_key
from irsfd_jax.model.translation import Translation, network_at

# What an objective asks. A design that misses it is infeasible, where others have failed.
MIN_RATE = "min_rate"
TARGETS = MIN_RATE, "constraints", *RECEIVED_LIMITS
# Far above the round-off of a design stored in single precision, far below any useful gain.
TOLERANCE = 1e-4
# A quantile is judged on draws that have so many outages, and may be so many standard errors off.
_OUTAGES, _LIKELY, _LEAST_DRAWS = 100, 3.5, 4096
PLACES = 100_000  # the most such draws

jax.export.register_namedtuple_serialization(Metrics, serialized_name=f"{__name__}.Metrics")


def tolerance_of(constraint: str) -> float:
    return RATE_TOLERANCE if constraint in TARGETS else TOLERANCE


def slots_outcome(translation: Translation, designs: Sequence[Design], is_whole: bool) -> Outcome:
    at = translation.at(designs)
    return translation.outcome(outcome_of(*at, user_bounds(*at), is_whole))


def outcome(problem: Problem, design: Design) -> Outcome:
    return slots_outcome(Translation([problem]), [design], is_whole=False)


def whole_outcome(problem: Problem, design: Design) -> Outcome:
    return slots_outcome(Translation([problem]), [design], is_whole=True)


def bound(problem: Problem, design: Design) -> Float[Array, ""]:
    return sum_rate(weights_of(problem), outcome(problem, design).rates)


def with_combiners(problem: Problem, design: Design) -> Design:
    """Fill in the combiners that `design` leaves out."""
    missing = [k for x in problem.directions if getattr(design, k := f"{x}_combiners") is None]
    if cancelled_messages(problem) and ("dl_combiners" in missing or design.sic_combiners is None):
        missing.append("sic_combiners")
    if not missing:
        return design
    translation = Translation([problem])
    (each,) = translation.combiner_parts(mmse_combiners(*translation.at([design])))
    return replace(design, **{key: each[key] for key in missing})


def combiner_mismatch(problem: Problem, design: Design) -> Float[Array, ""]:
    """The largest distance of a user's combiner from the MMSE one, over their sizes."""
    held, ideal = (with_combiners(problem, each) for each in (design, design.updated()))
    distances = []
    for name in (*problem.directions, *["sic"] * bool(cancelled_messages(problem))):
        pair = [getattr(each, f"{name}_combiners") for each in (held, ideal)]
        apart, *sizes = (jnp.abs(x).sum(axis=(-2, -1)).ravel() for x in (pair[0] - pair[1], *pair))
        distances.append(jnp.where(apart > 0, apart / jnp.maximum(*sizes), 0))
    return jnp.concatenate(distances).max()


def user_metrics(
    problem: Problem,
    design: Design,
    key: PRNGKeyArray,
    error_draws: ArrayLike,
    live: ArrayLike | None = None,
) -> tuple[Metrics, Float[Array, "2 user"] | None]:
    """Each user's unweighted rates, uplink users first. `live` is as in `arrival_sampler`.

    With minimum rates, also each user's outage: with the design's combiners, and with ideal ones.
    A truth takes the place of the draws of the errors.
    """
    design, translation, thresholds = with_combiners(problem, design), Translation([problem]), None
    network, beams, theta = translation.at([design])
    actual = network if problem.truth is None else network_at(problem.on_true_channels(), design)[0]
    if (problem.truth is not None or network.radii) and network.surface.phase_noise is None:
        error_draws = 1
    if problem.objective.has_min_rates:
        thresholds = min_rates_of(translation) * (1 - RATE_TOLERANCE)
    parts = beams, theta, translation.combiners([design])
    drawn = rates_on_draws(network, actual, parts, key, error_draws, thresholds, live)
    if network.radii:
        drawn = drawn._replace(bound=(worst := user_bounds(network, beams, theta)))
        if problem.truth is None:  # bounded errors have no draws, so these are the worst case too
            both = jnp.stack([worst, worst])
            outages = None if thresholds is None else 1.0 * (both < thresholds[None])
            drawn = drawn._replace(means=both, outages=outages)
    if not network.surface.is_noiseless:
        exact = user_bounds(*network_at(problem.without_errors(), design))
        drawn = drawn._replace(on_estimates=exact)
    drawn = jax.tree.map(translation.of_users, drawn)
    return Metrics(drawn.bound, drawn.means[0], drawn.means[1], drawn.on_estimates), drawn.outages


class Quantiles(NamedTuple):
    rates: Float[Array, "*drop user"]
    highest: Float[Array, "*drop user"]  # that the noise of the draws leaves likely
    outages: Float[Array, "*drop 2 user"]  # as in `user_metrics`


jax.export.register_namedtuple_serialization(Quantiles, serialized_name=f"{__name__}.Quantiles")


def user_quantiles(
    problem: Problem, design: Design, key: PRNGKeyArray, draws: int | Array, places: int
) -> Quantiles:
    """Those of the problem's outage target, on at most `places` draws of its stated errors."""
    translation = Translation([problem])
    found = _quantiles(translation, [design], key, draws, places)
    return Quantiles(*map(translation.of_users, found))


def _quantiles(
    translation: Translation,
    designs: Sequence[Design],
    key: PRNGKeyArray,
    draws: int | Array,
    places: int,
) -> Quantiles:
    designs = list(map(with_combiners, translation.problems, designs))
    target, levels = goal_of(translation).outage, min_rates_of(translation) * (1 - RATE_TOLERANCE)
    network, beams, theta = translation.at(designs)

    def summary(*both: Array) -> Quantiles:
        assert target
        own, highest = (quantiles(both[target.is_ideal], target.share, x) for x in (0.0, _LIKELY))
        return Quantiles(own, highest, jnp.stack([share_below(x, levels) for x in both]))

    parts = beams, theta, translation.combiners(designs)
    return over_draws(summary, network, parts, key, draws, places)


def draws_to_judge(problem: Problem) -> Array:
    return jnp.maximum(jnp.int32(_OUTAGES / problem.objective.max_outage), _LEAST_DRAWS)


def violations(problem: Problem, design: Design) -> dict[str, Float[Array, ""]]:
    """The largest relative excess over each kind of constraint. At most 0 where it holds."""
    translation = Translation([problem])
    network, beams, theta = translation.at([design])
    excess = {} if theta is None else network.surface.excess(theta, leaving_irs(network, beams))
    if network.slots:  # a share of the time beyond 0 to 1 is no setting of the surface either
        excess["theta"] = jnp.maximum(excess["theta"], -network.slots.shares.min())
    loads, strays = [], []
    for n, (flow, limit) in enumerate(zip(network.flows, network.limits, strict=True)):
        pairs = zip(network.senders_of(beams), beams, strict=True)
        sent = tuple(rows for other, rows in pairs if other.shares_sender(flow))
        if (stations := network.stations.get(n)) is None or stations.shares is None:
            loads.append(jnp.max(user_powers(sent).reshape(len(limit), -1).sum(axis=1) / limit))
            continue
        each = mean_over_band(lambda _, x, own=stations: [*map(own.powers, x)], network, sent)
        whole = jnp.concatenate(each).sum(axis=0)
        loads.append(ratio(whole, stations.shares * limit, jnp.where(whole > 0, jnp.inf, 0)).max())
        if stations.serving is not None:  # as an amplitude, or a null could gain from it
            strays += [ratio(jnp.sum(each[0] * (1 - stations.serving), 1), each[0].sum(1)) ** 0.5]
    for n, name in enumerate(problem.directions):
        excess[DIRECTION_KEYS[name][0]] = jnp.stack(loads[n :: len(problem.directions)]).max() - 1
    excess |= {SERVING["dl"]: jnp.stack(strays).max()} if strays else {}
    return excess | excesses_of_access(problem, design) | unmet_targets(translation, [design])


def unmet_targets(translation: Translation, designs: Sequence[Design]) -> dict[str, Array]:
    """The same for the `TARGETS`. A quantile misses one only by more than its draws' noise."""
    goal, excess = goal_of(translation), {}
    has_min_rates = any(x.objective.has_min_rates for x in translation.problems)
    if not has_min_rates and not goal.constraints:
        return {}
    at = translation.at(designs)
    if goal.outage:
        draws, key = draws_to_judge(translation.problems[0]), drop_key(0, 0, "targets")
        rates = _quantiles(translation, designs, key, draws, PLACES).highest
    else:
        rates = user_bounds(*at)
    found = goal.outcome(*at, rates)
    if has_min_rates:
        excess[MIN_RATE] = shortfall(found.rates, min_rates_of(translation))
    others = excesses_of(translation.problems[0].objective, translation.outcome(found))
    return excess | {key: each.max() for key, each in others.items()}
