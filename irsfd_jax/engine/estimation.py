"""A scenario's drops as a designer knows them after the pilots, with the truth beside them."""

import math
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache, partial
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array, UInt32

from irsfd_jax.core.link import Link
from irsfd_jax.engine import batching
from irsfd_jax.engine.batching import Indices, over_chunk
from irsfd_jax.engine.kernels import draw_chunk
from irsfd_jax.engine.recent import Recent
from irsfd_jax.limits import check_memory
from irsfd_jax.model.layout import HOPS_OF, LINK_AXES
from irsfd_jax.model.pilots import Pilots, patterns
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
AnyIndices = Indices | UInt32[Array, "drop 2"]  # counted ones, or `fresh_indices`

_estimate_chunk = over_chunk(shared=2)(pilots.estimate_drop)
_estimate_each_chunk = over_chunk(shared=1)(pilots.estimate_drop)
_received_chunk = over_chunk(shared=4)(pilots.received_in_drop)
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
        self._patterns = cache(partial(patterns, s.pilot_phases, frames=s.pilot_frames or 0))

    def estimated(
        self,
        seed: int,
        is_duplex: bool,
        drawn: Problem,
        indices: AnyIndices,
        shows_pilots: bool = False,
    ) -> Problem:
        """`drawn` has the scenario's drops at these `indices`, with or without the IRS."""
        s, paths = self._scenario, 1 + drawn.sizes.get("element", 0)
        key = seed, paths, pilot_symbols(s, is_duplex), jax.config.values["jax_enable_x64"]
        v, truth = self._patterns(paths, seed=seed), drawn.as_truth()
        shown, z = self._received(seed, is_duplex, truth, indices) if shows_pilots else (None, None)

        def estimators(priors: Priors) -> dict[str, Estimator]:
            own = {k: x if paths > 1 else x.of_direct_path() for k, x in priors.items()}
            noises = self._noises(is_duplex)
            found = {k: pilots.estimator(s.estimator, x, v, noises[k]) for k, x in own.items()}
            return jax.tree.map(_in_precision, found)

        def of_statistics(statistics: Any) -> dict[str, Estimator]:
            return estimators(self._priors_at_places(paths > 1, *jax.device_get(statistics)))

        def at_places() -> dict[str, Link]:
            self._check_memory(len(indices))
            statistics = _statistics_chunk(self._dist, seed, indices)
            if not batching.is_traced(truth):
                each = of_statistics(statistics)
                return jax.device_get(_estimate_each_chunk(seed, each, truth, indices, z))
            # It needs NumPy's double precision. A program that reads no estimate skips it.
            shapes = {name: _estimators_like(truth.paths(name)) for name in self._names}
            each = _on_host(of_statistics, shapes, statistics)
            return _estimate_each_chunk(seed, each, truth, indices, z)  # type: ignore[no-any-return]

        if s.prior == "all_drops":
            if key not in self._estimators:
                self._estimators[key] = estimators(self._prior_of_all_drops())
            links = _estimate_chunk(seed, self._estimators[key], truth, indices, z)
        elif batching.is_traced(truth):
            links = at_places()
        else:  # a point's schemes share them
            links = _remembered((self, *key, indices.tobytes()), at_places)
        known = replace(_known(drawn, links, data_share(s, is_duplex)), received_pilots=shown)
        if paths == 1:
            return known
        tried = _in_precision(v[:, np.arange(_PATTERNS_COMPARED) % v.shape[1]])
        return replace(known, start_theta=_pattern_chunk(tried, links))

    def _received(
        self, seed: int, is_duplex: bool, truth: Problem, indices: AnyIndices
    ) -> tuple[dict[str, Pilots], Any]:
        """And the estimators' z."""
        paths, noises = 1 + truth.sizes.get("element", 0), self._noises(is_duplex)
        v, real = self._patterns(paths, seed=seed), jax.dtypes.canonicalize_dtype(float)
        left, _, right = map(_in_precision, np.linalg.svd(v, full_matrices=False))
        y, z = _received_chunk(seed, _in_precision(v), (left, right), noises, truth, indices)
        levels: Any = {name: np.full(truth.drop_shape, x, real) for name, x in noises.items()}
        recipe = self._scenario.pilot_phases, paths, v.shape[1], seed
        return {name: Pilots(y[name], levels[name], recipe) for name in noises}, z

    def estimated_all(self, seed: int, drawn: Problem) -> Problem:
        """The first drops, in full duplex."""
        self.check_room_for(drops := drawn.drop_shape[0])
        return batching.map_drops(
            lambda x: self.estimated(seed, True, *x), (drawn, np.arange(drops))
        )

    def check_room_for(self, drops: int) -> None:
        """In a problem, each has its own copy of the covariances."""
        entries = self._pairs_of_nodes * (1 + self._scenario.sizes["element"]) ** 2
        remedy = "Draw fewer drops, or use simulate."
        check_memory(_BYTES_AN_ENTRY * drops * entries, "The errors' covariance", remedy)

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

    def _priors_at_places(
        self, has_irs: bool, mean: Problem, spread: Problem, measured: dict[str, np.ndarray]
    ) -> Priors:
        mean, spread = (x if has_irs else x.without_irs() for x in (mean, spread))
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
    with ThreadPoolExecutor(1) as other_thread:
        return other_thread.submit(_in_its_precision(work)).result()


def _in_its_precision(work: Callable[..., Value]) -> Callable[..., Value]:
    """For another thread: with the precision that this one has now."""
    is_double = jax.config.values["jax_enable_x64"]

    def elsewhere(*arguments: Any) -> Value:
        with jax.enable_x64(is_double):
            return work(*arguments)

    return elsewhere


def _on_host(work: Callable[[Any], Value], shapes: Value, arrays: Any) -> Value:
    """`jax.pure_callback`, by raw words. It would round the doubles of `jax.enable_x64`."""

    def as_words(each: Any) -> Any:
        return jax.tree.map(lambda x: x.view(np.uint32), each)

    def like(words: Any, others: Any) -> Any:
        return jax.tree.map(lambda x, other: x.view(other.dtype), words, others)

    def on_words(words: Any) -> Any:
        contiguous = partial(jax.tree.map, np.ascontiguousarray)
        return as_words(contiguous(work(like(contiguous(words), kinds))))

    kinds, returned = jax.eval_shape(lambda x: x, arrays), jax.eval_shape(as_words, shapes)
    return like(jax.pure_callback(_in_its_precision(on_words), returned, as_words(arrays)), shapes)  # type: ignore[no-any-return]


def _estimators_like(paths: Any) -> Any:
    """The shapes of each drop's `Estimator`."""
    square = jax.ShapeDtypeStruct((*paths.shape[:-3], *paths.shape[-1:] * 2), paths.dtype)
    return Estimator(*[jax.ShapeDtypeStruct(paths.shape, paths.dtype), *[square] * 3])  # type: ignore[arg-type]


def _in_precision(array: np.ndarray) -> np.ndarray:
    return np.asarray(array, jax.dtypes.canonicalize_dtype(complex))


def _gram(rows: np.ndarray) -> Any:
    return (rows.conj().mT @ rows).astype(complex)
