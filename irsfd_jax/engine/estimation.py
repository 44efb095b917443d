"""A scenario's drops as a designer knows them after the pilots, with the truth beside them."""

import math
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache, partial
from typing import Any, TypeVar

import jax
import numpy as np

from irsfd_jax.core.link import Link
from irsfd_jax.engine import batching
from irsfd_jax.engine.batching import Indices, over_chunk
from irsfd_jax.engine.kernels import draw_chunk
from irsfd_jax.engine.recent import Recent
from irsfd_jax.limits import check_memory
from irsfd_jax.model.layout import HOPS_OF, LINK_AXES
from irsfd_jax.model.problem import Problem
from irsfd_jax.scenario import pilots
from irsfd_jax.scenario.distribution import Distribution, distribution_of, fading_correlation
from irsfd_jax.scenario.draw import mean_drop, spread_of_drop
from irsfd_jax.scenario.pilots import Estimator, Prior
from irsfd_jax.scenario.settings import Scenario, data_share, each_irs, pilot_symbols

# The prior's drops lie far past those that can be scored, and are the same for every seed.
_FIRST_PRIOR_DROP = 2**30
_PRIOR_DROPS = (2048, 32_768)
_SAMPLES_A_PATH = 200  # with fewer, the errors would be larger than the covariance says
_PATTERNS_COMPARED = 32
_BYTES_AN_ENTRY, _ESTIMATORS_BYTES = 24, 160  # for each entry of a covariance, with all copies

Value = TypeVar("Value")
Priors = dict[str, Prior]

_estimate_chunk = over_chunk(shared=2)(pilots.estimate_drop)
_estimate_each_chunk = over_chunk(shared=1)(pilots.estimate_drop)
_pattern_chunk = over_chunk(shared=1)(pilots.best_pattern)
_fixed_theta_chunk = over_chunk(shared=4)(pilots.estimate_at_fixed_theta)
_remembered = Recent(count=16, most_bytes=2**28).of


@over_chunk(shared=2)
def _statistics_chunk(dist: Distribution, seed: int, index: Any) -> tuple[Any, ...]:
    return tuple(
        x(dist, seed, index) for x in (mean_drop, spread_of_drop, pilots.measured_scattering)
    )


class Training:
    """The pilots of one scenario."""

    def __init__(self, s: Scenario) -> None:
        self._scenario, self._dist = s, distribution_of(s)
        self._names = [name for name in s.links if name in HOPS_OF]
        self._pairs_of_nodes = sum(math.prod(self._dist.links.shapes[x][:-2]) for x in self._names)
        self._estimators: dict[Hashable, dict[str, Estimator]] = {}
        self._patterns = cache(partial(pilots.patterns, s.pilot_phases, frames=s.pilot_frames or 0))

    def estimated(self, seed: int, is_duplex: bool, drawn: Problem, indices: Indices) -> Problem:
        """`drawn` has the scenario's drops at these `indices`, with or without the IRS."""
        s, paths = self._scenario, 1 + drawn.sizes.get("element", 0)
        key = seed, paths, pilot_symbols(s, is_duplex), jax.config.values["jax_enable_x64"]
        v, truth = self._patterns(paths, seed=seed), drawn.as_truth()

        def estimators(priors: Priors) -> dict[str, Estimator]:
            own = {k: x if paths > 1 else x.of_direct_path() for k, x in priors.items()}
            noises = self._noises(is_duplex)
            found = {k: pilots.estimator(s.estimator, x, v, noises[k]) for k, x in own.items()}
            return jax.tree.map(_in_precision, found)

        def at_places() -> dict[str, Link]:
            priors = self._priors_at_places(seed, paths > 1, indices)
            return jax.device_get(_estimate_each_chunk(seed, estimators(priors), truth, indices))

        if s.prior == "all_drops":
            if key not in self._estimators:
                self._estimators[key] = estimators(self._prior_of_all_drops())
            links = _estimate_chunk(seed, self._estimators[key], truth, indices)
        elif batching.is_traced(truth):
            links = at_places()
        else:  # a point's schemes share them
            links = _remembered((self, *key, indices.tobytes()), at_places)
        known = _known(drawn, links, data_share(s, is_duplex))
        if paths == 1:
            return known
        tried = _in_precision(v[:, np.arange(_PATTERNS_COMPARED) % v.shape[1]])
        return replace(known, start_theta=_pattern_chunk(tried, links))

    def estimated_all(self, seed: int, drawn: Problem) -> Problem:
        """The first drops, in full duplex. Each gets its own copy of the covariances."""
        (drops,), paths = drawn.drop_shape, 1 + drawn.sizes.get("element", 0)
        needed = _BYTES_AN_ENTRY * drops * self._pairs_of_nodes * paths**2
        check_memory(needed, "The errors' covariance", "Draw fewer drops, or use simulate.")
        return batching.map_drops(
            lambda x: self.estimated(seed, True, *x), (drawn, np.arange(drops))
        )

    def estimated_at_fixed_theta(
        self, seed: int, is_duplex: bool, slot: Problem, indices: Indices
    ) -> Problem:
        s, bare = self._scenario, replace(slot, objective=None)  # type: ignore[arg-type]
        noises, uses_prior = self._noises(is_duplex), s.estimator == "lmmse"
        links = _fixed_theta_chunk(self._dist, noises, uses_prior, seed, bare, indices)
        return _known(slot, links, data_share(s, is_duplex, frames=1))

    def _noises(self, is_duplex: bool) -> dict[str, float]:
        return {name: pilots.noise_of(self._scenario, name, is_duplex) for name in self._names}

    def _check_memory(self, drops: int) -> None:
        needed = _ESTIMATORS_BYTES * self._pairs_of_nodes * self._scenario.sizes["element"] ** 2
        remedy = f"Lower irs_size{', chunk_size' if drops > 1 else ''} or the users."
        check_memory(drops * needed, "The pilots' estimator", remedy)

    def _priors_at_places(self, seed: int, has_irs: bool, indices: Indices) -> Priors:
        self._check_memory(len(indices))
        *both, measured = _untraced(
            lambda: jax.device_get(_statistics_chunk(self._dist, seed, indices))
        )
        mean, spread = (x if has_irs else x.without_irs() for x in both)
        correlation = fading_correlation(self._scenario)
        return {
            x: pilots.prior_at_places(x, mean, spread, correlation, measured) for x in self._names
        }

    def _prior_of_all_drops(self) -> Priors:
        """A sweep of powers or pilots has one."""
        self._check_memory(1)
        leaves, structure = jax.tree.flatten(replace(self._dist, numbers={}))
        numbers = (np.asarray(x).tobytes() for x in leaves)
        key = structure, jax.config.values["jax_enable_x64"], *numbers
        return _remembered(key, partial(_untraced, self._measured_prior))

    def _measured_prior(self) -> Priors:
        s, names, sizes = self._scenario, self._names, each_irs(self._scenario)[0].sizes
        paths, entries = 1 + s.sizes["element"], [[sizes[x] for x in LINK_AXES[k]] for k in s.links]
        size = batching.default_chunk_size([jax.ShapeDtypeStruct(x, "c8") for x in entries])
        pairs = min(math.prod(self._dist.links.shapes[name][-2:]) for name in names)
        drops = int(np.clip(_SAMPLES_A_PATH * paths // pairs, *_PRIOR_DROPS))
        drops += -drops % size
        origins: dict[str, Any] = {}  # near the means, so that a line of sight costs no digits
        sums, squares = dict.fromkeys(names, 0j), dict.fromkeys(names, 0j)
        for indices in _FIRST_PRIOR_DROP + np.arange(drops).reshape(-1, size):
            drawn = jax.device_get(draw_chunk(self._dist, 0, indices))
            for name in names:
                a = drawn.paths(name)
                a = np.moveaxis(a - origins.setdefault(name, a.mean(axis=0)), 0, -4)
                sums[name] += a.sum(axis=-4).astype(complex)
                squares[name] += _gram(a.reshape(*a.shape[:-4], -1, paths))

        def prior(name: str) -> Prior:
            mean = np.asarray(sums[name]) / drops
            rows = mean.reshape(*mean.shape[:-3], -1, paths)
            covariance = (squares[name] / drops - _gram(rows)) / rows.shape[-2]
            return Prior(origins[name] + mean, covariance)

        return {name: prior(name) for name in names}


def _known(drawn: Problem, links: dict[str, Link], share: float) -> Problem:
    shares: Any = np.full(drawn.drop_shape, share, jax.dtypes.canonicalize_dtype(float))
    changes: Any = dict.fromkeys(LINK_AXES) | links
    return replace(drawn, **changes, truth=drawn.as_truth(), data_share=shares)


def _untraced(work: Callable[[], Value]) -> Value:
    """On another thread, which is outside any trace of this one."""
    is_double = jax.config.values["jax_enable_x64"]

    def in_this_precision() -> Value:
        with jax.enable_x64(is_double):
            return work()

    with ThreadPoolExecutor(1) as other_thread:
        return other_thread.submit(in_this_precision).result()


def _in_precision(array: np.ndarray) -> np.ndarray:
    return np.asarray(array, jax.dtypes.canonicalize_dtype(complex))


def _gram(rows: np.ndarray) -> Any:
    return (rows.conj().mT @ rows).astype(complex)
