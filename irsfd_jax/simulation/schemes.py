"""The paper's eight schemes and a random-phase baseline, each a transformation of the problem."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from irsfd_jax.model.problem import LINK_AXES, Link, Problem

RANDOM_PHASES = "Random-IRS"


@dataclass(frozen=True)
class Scheme:
    duplex: str  # "FD" or "HD"
    surface: str  # "IRS", "No-IRS" or RANDOM_PHASES
    robust: bool

    @property
    def family(self) -> str:
        return f"{self.duplex}-{self.surface}"

    @property
    def label(self) -> str:
        return f"{self.family}-{'RB' if self.robust else 'Non-RB'}"

    def time_shares(self, directions: tuple[str, ...], ul_share: float | None) -> list[float]:
        """The share of the time that each slot has."""
        uplink = 0.5 if ul_share is None else ul_share
        return (
            [1.0]
            if self.duplex == "FD"
            else [uplink if x == "ul" else 1 - uplink for x in directions]
        )

    def slots(self, problem: Problem) -> list[Problem]:
        """The problem in each time slot, with its true error statistics."""
        if self.surface == "No-IRS":
            problem = replace(problem, fixed_theta=None).map_links(_without_irs)
        if self.duplex == "FD":
            return [problem]
        return [problem.only(direction) for direction in problem.directions]

    def belief(self, slot: Problem) -> Problem:
        """The problem for which the scheme designs."""
        if self.robust:
            return slot
        # Zeros, not None: the robust scheme's compiled solver then serves this one too.
        return slot.map_links(lambda _, link: _with_zero_errors(link))


def _without_irs(name: str, link: Link) -> Link | None:
    return None if "element" in LINK_AXES[name] else replace(link, cascaded_error_var=None)


def _with_zero_errors(link: Link) -> Link:
    def zeros(like: Any) -> Any:
        """From NumPy, which compiles nothing, and placed as `like` is, or the solver would."""
        array = np.zeros(like.shape, like.dtype)
        placed = not isinstance(like, jax.core.Tracer) and getattr(like, "committed", False)
        return jax.device_put(array, like.sharding) if placed else array

    direct, cascaded = jax.tree.map(zeros, (link.error_var, link.cascaded_error_var))
    return Link(link.estimate, direct, cascaded_error_var=cascaded)


SCHEMES = {
    scheme.label: scheme
    for surfaces in (("IRS", "No-IRS"), (RANDOM_PHASES,))
    for duplex in ("FD", "HD")
    for surface in surfaces
    for scheme in (Scheme(duplex, surface, robust=True), Scheme(duplex, surface, robust=False))
}
PAPER_SCHEMES = [label for label, scheme in SCHEMES.items() if scheme.surface != RANDOM_PHASES]
