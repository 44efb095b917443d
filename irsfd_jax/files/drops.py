"""A user's drops as NumPy arrays, with the statistics that sweeps need."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np

from irsfd_jax.files import cascades
from irsfd_jax.files.checks import with_truth
from irsfd_jax.files.keys import CASCADE, CASCADE_OF
from irsfd_jax.files.stations import profiles
from irsfd_jax.files.truth import with_measured_errors
from irsfd_jax.model.layout import DIRECTION_KEYS, HOPS, OWN_LINK, SIDES, access_keys
from irsfd_jax.model.problem import Problem


@dataclass
class ChannelFile:
    """`problem` may also be one in memory: of JAX arrays, or of one drop with no drop axis."""

    name: str
    problem: Problem
    digest_as_given: str | None = None
    carrier: int | None = None  # its subcarrier, where that is known not to be the middle one

    def __post_init__(self) -> None:
        new_axis = () if self.problem.drop_shape else (None,)
        self.problem = jax.tree.map(lambda x: np.asarray(x)[*new_axis, ...], self.problem)

    @classmethod
    def read(cls, name: str, path: str | None, mapping: str | Mapping[str, Any] | None) -> Self:
        """Its digest is of the values that the user gave.

        What is worked out from them (watts from dBm, error variances from fractions, hops from
        cascades) differs in the last bit between processors, and a cluster has several kinds.
        """
        from irsfd_jax.files.problems import read_problem  # random drops need no h5py or SciPy

        problem, gathered = read_problem(path, mapping)
        return cls(name, problem, _digest(gathered.given), gathered.carrier)

    def beside(self, truth: str) -> Self:
        """With the true channels of another file."""
        from irsfd_jax.files.problems import read_problem

        true, gathered = read_problem(truth, None, is_truth=True)
        digest = _digest(gathered.given | {"of the estimates": self.digest})
        return replace(self, problem=with_truth(self.problem, true), digest_as_given=digest)

    @cached_property
    def measured(self) -> Self:
        """With the errors that its truth shows, in place of any that it states."""
        digest = _digest({"measured": self.digest})
        return replace(self, problem=with_measured_errors(self.problem), digest_as_given=digest)

    @cached_property
    def digest(self) -> str:
        if self.digest_as_given:
            return self.digest_as_given
        problem = self.problem.without_sides()
        arrays = {jax.tree_util.keystr(k): x for k, x in jax.tree.leaves_with_path(problem)}
        arrays |= {k: x for k, x in problem.hardware.given.items() if isinstance(x, int | str)}
        arrays |= {"irs_count": problem.irs_count} if problem.irs_count > 1 else {}
        arrays |= {"bs_count": problem.bs_count} if problem.bs_count > 1 else {}
        counts = ("irs_sizes", "extra_streams", "most_reflections")
        arrays |= {key: x for key in counts if (x := getattr(problem, key))}
        arrays |= access_keys(problem.access)
        return _digest(arrays | {"streams": problem.streams})

    @cached_property
    def sides(self) -> dict[str, np.ndarray]:
        """Every drawn problem has them, so they count in a key only with a STAR surface."""
        each = {key: getattr(self.problem, key) for key in SIDES.values()}
        return {key: x > 0 for key, x in each.items() if x is not None}

    @cached_property
    def sides_digest(self) -> str:
        return _digest(self.sides)

    @cached_property
    def profiles(self) -> dict[str, dict[str, Any]]:
        """Each link's gain to each IRS and station, over its `gains`."""
        parts = self.problem.elements_of_each_irs, self.problem.bs_count, cascades.over_all_drops
        return {name: profiles(name, link, *parts) for name, link in self.problem.links.items()}

    @cached_property
    def cascaded(self) -> list[str]:
        """The direct links that have their IRS errors on the cascade."""
        return [name for name, link in self.problem.links.items() if link.depends_on_theta]

    @cached_property
    def gains(self) -> dict[str, np.ndarray]:
        """Of each link and cascade: every user's mean over all drops."""
        powers = {name: cascades.link_power(x) for name, x in self.problem.links.items()}
        powers |= {CASCADE_OF[x]: cascades.cascade_power(self.problem, x) for x in self.cascaded}
        return {name: cascades.over_all_drops(power) for name, power in powers.items()}

    @cached_property
    def typical_gain(self) -> float:
        """Of the users' direct links or, with none, of their paths over random phases."""
        gain = {name: float(each.mean()) for name, each in self.gains.items()}
        elements = self.problem.sizes.get("element", 0)
        each = [
            gain[OWN_LINK[name]]
            or elements * gain.get(CASCADE[name], math.prod(gain.get(x, 0) for x in HOPS[name]))
            for name in self.problem.directions
        ]
        return float(np.mean(each))

    @property
    def typical_gain_db(self) -> float:
        return 10 * math.log10(self.typical_gain or 1)

    @property
    def middle(self) -> int:
        return (self.problem.subcarriers or 1) // 2 if self.carrier is None else self.carrier

    @cached_property
    def centre(self) -> int:
        """The subcarrier that is nearest to the middle, and has a channel."""
        count = self.problem.subcarriers or 1
        if count == 1:
            return 0
        distances = np.abs(np.arange(count) - (self.middle + 0.25))
        return int(np.argmin(distances + count * cascades.empty_subcarriers(self.problem)))

    @cached_property
    def has_errors(self) -> bool:
        links = self.problem.links.values()
        levels = [(x.error_var, x.cascaded_error_var, x.cascaded_error_cov) for x in links]
        return any(np.any(x if x.strides[0] else x[0]) for x in jax.tree.leaves(levels))

    def transmit_snr_db(self, levels: Mapping[str, float]) -> float:
        """`levels` has the powers and noises that replace the file's."""
        keys = [DIRECTION_KEYS[name][:2] for name in self.problem.directions]
        means = [[levels.get(x) or getattr(self.problem, x).mean() for x in pair] for pair in keys]
        return float(10 * np.log10([power / noise for power, noise in means]).mean())


def _digest(values: Mapping[str, Any]) -> str:
    digest = hashlib.sha256()
    for key in sorted(values):
        array = np.atleast_1d(values[key])
        rows = array if array.strides[0] else array[:1]  # what the drops share is hashed once
        digest.update(f"{key}{array.shape}{array.dtype.name}{len(rows)}".encode())
        for row in rows if array.ndim > 1 else [rows]:
            digest.update(row.astype(row.dtype.newbyteorder("<"), copy=False).tobytes())
    return digest.hexdigest()
