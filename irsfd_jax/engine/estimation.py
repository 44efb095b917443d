"""A scenario's drops as a designer knows them after the pilots, with the truth beside them."""

import math
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache, partial
from typing import Any

import jax
import numpy as np

from irsfd_jax.engine.batching import (
    Indices,
    chunks_of,
    default_chunk_size,
    map_drops,
    over_chunk,
    padded,
)
from irsfd_jax.engine.kernels import draw_chunk
from irsfd_jax.limits import check_memory
from irsfd_jax.model.layout import HOPS_OF, LINK_AXES
from irsfd_jax.model.link import Link
from irsfd_jax.model.problem import Problem
from irsfd_jax.scenario import pilots
from irsfd_jax.scenario.distribution import Distribution, distribution_of
from irsfd_jax.scenario.draw import fading_correlation, mean_drop, spread_of_drop
from irsfd_jax.scenario.pilots import Estimator, Prior
from irsfd_jax.scenario.settings import Scenario, data_share

# The prior's drops lie far past those that can be scored, and are the same for every seed.
_FIRST_PRIOR_DROP = 2**30
_LEAST_PRIOR_DROPS, _MOST_PRIOR_DROPS = 2048, 32_768
_SAMPLES_A_PATH = 200  # with fewer, the errors would be larger than the covariance says
_PATTERNS_COMPARED = 32
_BYTES_AN_ENTRY, _ESTIMATORS_BYTES = 24, 160  # for each entry of a covariance, with all copies
_KEPT_PRIORS = 4

_estimate_chunk = over_chunk(shared=2)(pilots.estimate_drop)
_pattern_chunk = over_chunk(shared=1)(pilots.best_pattern)
_fixed_theta_chunk = over_chunk(shared=4)(pilots.estimate_at_fixed_theta)
_priors: dict[Hashable, dict[str, Prior]] = {}
_ONE_PRIOR_AT_A_TIME = threading.Lock()


@over_chunk(shared=1)
def _estimate_each_chunk(seed: int, own: Any, drawn: Problem, index: Any) -> dict[str, Link]:
    return pilots.estimate_drop(seed, own, drawn, index)


@over_chunk(shared=2)
def _statistics_chunk(law: Distribution, seed: int, index: Any) -> tuple[Problem, Problem]:
    return mean_drop(law, seed, index), spread_of_drop(law, seed, index)


class Training:
    """The pilots of one scenario."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._law = scenario, distribution_of(scenario)
        self._names = [name for name in scenario.links if name in HOPS_OF]
        shapes = dict(self._law.shapes)
        self._pairs_of_nodes = sum(math.prod(shapes[name][:-2]) for name in self._names)
        self._estimators: dict[Hashable, dict[str, Estimator]] = {}
        self._patterns = cache(
            partial(pilots.patterns, scenario.pilot_phases, frames=scenario.pilot_frames or 0)
        )

    def estimators(self, seed: int, has_irs: bool, is_duplex: bool) -> dict[str, Estimator]:
        """From the prior of all drops."""
        key = seed, has_irs, is_duplex, jax.config.values["jax_enable_x64"]
        if key not in self._estimators:
            self._check_memory(1)
            priors = _prior_of(self._scenario, self._law, self._names)
            self._estimators[key] = self._with_priors(priors, seed, has_irs, is_duplex)
        return self._estimators[key]

    def _check_memory(self, drops: int) -> None:
        needed = _ESTIMATORS_BYTES * self._pairs_of_nodes * self._scenario.sizes["element"] ** 2
        remedy = f"Lower irs_size{', chunk_size' if drops > 1 else ''} or the users."
        check_memory(drops * needed, "The pilots' estimator", remedy)

    def _with_priors(
        self, priors: dict[str, Prior], seed: int, has_irs: bool, is_duplex: bool
    ) -> dict[str, Estimator]:
        s, kind = self._scenario, jax.dtypes.canonicalize_dtype(complex)
        v = self._patterns(1 + has_irs * s.sizes["element"], seed=seed)
        found = {
            name: pilots.estimator(
                s.estimator,
                x if has_irs else x.of_direct_path(),
                v,
                pilots.noise_of(s, name, is_duplex),
            )
            for name, x in priors.items()
        }
        return jax.tree.map(lambda x: np.asarray(x, kind), found)

    def _priors_at_places(self, seed: int, has_irs: bool, indices: Indices) -> dict[str, Prior]:
        self._check_memory(len(indices))
        both = _outside_any_trace(
            lambda: jax.device_get(_statistics_chunk(self._law, seed, indices))
        )
        mean, spread = (x if has_irs else x.without_irs() for x in both)
        correlation = fading_correlation(self._law, self._scenario.sizes["element"])
        return {x: pilots.prior_at_places(x, mean, spread, correlation) for x in self._names}

    def estimated(self, seed: int, is_duplex: bool, drawn: Problem, indices: Indices) -> Problem:
        has_irs = "element" in drawn.sizes
        if self._scenario.prior == "each_drop":
            priors = self._priors_at_places(seed, has_irs, indices)
            estimators = self._with_priors(priors, seed, has_irs, is_duplex)
            links = _estimate_each_chunk(seed, estimators, drawn.as_truth(), indices)
        else:
            estimators = self.estimators(seed, has_irs, is_duplex)
            links = _estimate_chunk(seed, estimators, drawn.as_truth(), indices)
        known = self._known(drawn, links, data_share(self._scenario, is_duplex))
        if not has_irs:
            return known
        v = self._patterns(1 + drawn.sizes["element"], seed=seed)
        tried = v[:, np.arange(_PATTERNS_COMPARED) % v.shape[1]].astype(
            jax.dtypes.canonicalize_dtype(complex)
        )
        return replace(known, start_theta=_pattern_chunk(tried, links))

    def estimated_all(self, seed: int, drawn: Problem) -> Problem:
        """The first drops, in full duplex. Each gets its own copy of the covariances."""
        (drops,), paths = drawn.drop_shape, 1 + drawn.sizes.get("element", 0)
        needed = _BYTES_AN_ENTRY * drops * self._pairs_of_nodes * paths**2
        check_memory(needed, "The errors' covariance", "Draw fewer drops, or use simulate.")
        return map_drops(lambda x: self.estimated(seed, True, *x), (drawn, np.arange(drops)))

    def estimated_at_fixed_theta(
        self, seed: int, is_duplex: bool, slot: Problem, indices: Indices
    ) -> Problem:
        s, bare = self._scenario, replace(slot, objective=None)  # type: ignore[arg-type]
        noises = {name: pilots.noise_of(s, name, is_duplex) for name in self._names}
        links = _fixed_theta_chunk(self._law, noises, s.estimator == "lmmse", seed, bare, indices)
        return self._known(slot, links, data_share(s, is_duplex, frames=1))

    @staticmethod
    def _known(drawn: Problem, links: dict[str, Link], share: float) -> Problem:
        shares: Any = np.full(drawn.drop_shape, share, jax.dtypes.canonicalize_dtype(float))
        changes: Any = dict.fromkeys(LINK_AXES) | links
        return replace(drawn, **changes, truth=drawn.as_truth(), data_share=shares)


def _outside_any_trace(work: Callable[[], Any]) -> Any:
    is_double = jax.config.values["jax_enable_x64"]

    def in_this_precision() -> Any:
        with jax.enable_x64(is_double):
            return work()

    with ThreadPoolExecutor(1) as other_thread:
        return other_thread.submit(in_this_precision).result()


def _prior_of(s: Scenario, law: Distribution, names: list[str]) -> dict[str, Prior]:
    """A sweep of powers or pilots has one."""
    leaves, structure = jax.tree.flatten(replace(law, numbers={}))
    is_double = jax.config.values["jax_enable_x64"]
    key = structure, is_double, *(np.asarray(x).tobytes() for x in leaves)

    with _ONE_PRIOR_AT_A_TIME:
        if key not in _priors:
            _priors[key] = _outside_any_trace(lambda: _measured_prior(s, law, names))
            while len(_priors) > _KEPT_PRIORS:
                del _priors[next(iter(_priors))]
        return _priors[key]


def _measured_prior(s: Scenario, law: Distribution, names: list[str]) -> dict[str, Prior]:
    paths, shapes = 1 + s.sizes["element"], dict(law.shapes)
    pairs = min(shapes[name][-2] * shapes[name][-1] for name in names)
    count = int(np.clip(_SAMPLES_A_PATH * paths // pairs, _LEAST_PRIOR_DROPS, _MOST_PRIOR_DROPS))
    draw = partial(draw_chunk, law, 0)
    size = default_chunk_size(
        jax.tree.map(lambda x: np.zeros(x, "c8"), shapes, is_leaf=lambda x: isinstance(x, tuple))
    )
    chunks = chunks_of(range(_FIRST_PRIOR_DROP, _FIRST_PRIOR_DROP + count + -count % size), size)
    origins: dict[str, Any] = {}  # near the means, so that a strong line of sight costs no digits
    sums, squares = dict.fromkeys(names, 0j), dict.fromkeys(names, 0j)
    for chunk in chunks:
        drawn = jax.device_get(draw(padded(chunk, size)))
        for name in names:
            a = drawn.paths(name)
            a = np.moveaxis(a - origins.setdefault(name, a.mean(axis=0)), 0, -4)
            sums[name] += a.sum(axis=-4).astype(complex)
            squares[name] += _gram(a.reshape(*a.shape[:-4], -1, paths))

    def prior(name: str) -> Prior:
        drops = len(chunks) * size
        mean = np.asarray(sums[name]) / drops
        rows = mean.reshape(*mean.shape[:-3], -1, paths)
        return Prior(origins[name] + mean, (squares[name] / drops - _gram(rows)) / rows.shape[-2])

    return {name: prior(name) for name in names}


def _gram(rows: np.ndarray) -> Any:
    return (rows.conj().mT @ rows).astype(complex)
