"""The true channels beside a problem's estimates, and the errors that the two show."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Complex

from irsfd_jax.core.link import Link
from irsfd_jax.errors import InputError, note
from irsfd_jax.files.cascades import ROUND_OFF, link_power, over_all_drops
from irsfd_jax.files.checks import consistent_problem
from irsfd_jax.files.stations import profiles
from irsfd_jax.model.layout import HOPS, HOPS_OF, LINK_AXES, element_axis_of
from irsfd_jax.model.problem import Problem

# Independent errors of the hops give about the error of their product. This many times is too much.
_OVERSTATED = 4


def with_measured_errors(problem: Problem) -> Problem:
    """Of a problem with a truth. Each user's errors are a mean over the drops."""
    problem = jax.tree.map(np.asarray, consistent_problem(problem))
    if (truth := problem.truth) is None:
        raise InputError("Errors are measured against the true channels. Give truth too.")
    if not problem.drop_shape:
        measured = with_measured_errors(jax.tree.map(lambda x: x[None], problem))
        return jax.tree.map(lambda x: x[0], measured)
    if problem.has_cascades or truth.has_cascades or _compares_products(problem, truth):
        problem, truth = problem.with_all_direct_links(), truth.with_all_direct_links()
        return problem.map_links(lambda name, link: _across_paths(problem, truth, name, link))

    def white(name: str, link: Link) -> Link:
        true = truth.links[name].estimate if name in truth.links else 0
        error = replace(link.exact(), estimate=link.estimate - true)
        each, count = problem.elements_of_each_irs, problem.bs_count
        variance: Any = over_all_drops(link_power(error))
        factors = profiles(name, error, each, count, over_all_drops)
        return replace(link.exact(), error_var=variance, **factors)

    return problem.map_links(white)


def _compares_products(problem: Problem, truth: Problem) -> bool:
    """An estimator may leave each element a factor on one hop, and its inverse on the other."""
    if not (free := [x for x in problem.directions if _has_free_factors(problem, truth, x)]):
        return False
    needs_hops = problem.hardware.has_groups or problem.hardware.is_active
    note(
        f"{' and '.join(HOPS[free[0]])} are much further from the truth than their product is, so "
        "each element seems to have a free factor between them. "
        + (
            "This surface depends on each hop, so that counts as an error."
            if needs_hops
            else "The errors are measured on the product, as for cascades."
        )
    )
    return not needs_hops


def _has_free_factors(problem: Problem, truth: Problem, direction: str) -> bool:
    if not all(hop in x.links for hop in HOPS[direction] for x in (problem, truth)):
        return False

    def sums(hop: str) -> Iterator[Any]:
        """Over each element's antennas and users: of |x̂|², |x|² and x̂* x."""
        ours, true = (np.asarray(x.links[hop].estimate, complex) for x in (problem, truth))
        axes = tuple({*range(-len(LINK_AXES[hop]), 0)} - {element_axis_of(hop)})
        yield from (np.sum(np.abs(x) ** 2, axes) for x in (ours, true))
        yield np.sum(ours.conj() * true, axes)

    (b_ours, b, b_both), (g_ours, g, g_both) = map(sums, HOPS[direction])
    b_error, g_error = b_ours + b - 2 * b_both.real, g_ours + g - 2 * g_both.real
    implied = np.sum(b_error * np.minimum(g, g_ours) + g_error * np.minimum(b, b_ours))
    found = np.sum(b_ours * g_ours + b * g - 2 * (b_both * g_both).real)
    return bool(implied > _OVERSTATED * found + ROUND_OFF * np.sum(b * g))


def _across_paths(problem: Problem, truth: Problem, name: str, link: Link) -> Link:
    """Hops that were fitted to a cascade cannot be compared, so their products are."""
    if name not in HOPS_OF:
        return link.exact()
    paths, samples, squares = 1 + problem.sizes["element"], 0, np.zeros(())
    for drop in range(problem.drop_shape[0]):
        ours, true = jax.tree.map(lambda x, n=drop: x[n], (replace(problem, truth=None), truth))
        error = (ours.paths(name) - true.paths(name)).astype(complex)
        error = np.moveaxis(error, 0, -4) if problem.subcarriers else error
        rows = error.reshape(*link.users_shape[1:], -1, paths)
        samples, squares = samples + rows.shape[-2], squares + rows.conj().mT @ rows
    covariance = _shrunk(squares / samples, samples)
    each: Any = np.broadcast_to(covariance, (*problem.drop_shape, *covariance.shape))
    return replace(link.exact(), cascaded_error_cov=each)


def _shrunk(covariance: Complex[np.ndarray, "*users path path"], samples: int) -> np.ndarray:
    """Towards its diagonal, by the share of the correlations that chance explains.

    From few samples it would have directions with no error, which a robust design would seek out.
    """
    identity = np.eye(covariance.shape[-1])
    roots = np.sqrt(np.linalg.diagonal(covariance).real)
    scales = roots[..., :, None] * roots[..., None, :]
    others = (1 - identity) * (scales > 0)
    found = np.sum(others * np.abs(covariance / np.where(scales > 0, scales, 1)) ** 2, (-2, -1))
    kept = np.clip(1 - others.sum((-2, -1)) / samples / np.maximum(found, 1e-30), 0, 1)
    return np.asarray(covariance * (identity + kept[..., None, None] * others))
