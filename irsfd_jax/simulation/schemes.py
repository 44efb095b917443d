"""The paper's eight schemes and a random-phase baseline, each a transformation of the problem."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from irsfd_jax.errors import as_choice
from irsfd_jax.model.problem import LINK_AXES, Link, Problem

RANDOM_PHASES = "Random-IRS"
_PLAIN_SURFACES = {"IRS": "IRS", RANDOM_PHASES: "random phases", "No-IRS": "no IRS"}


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

    @property
    def plain_label(self) -> str:
        """For a study of one direction, where duplex means nothing."""
        words = [_PLAIN_SURFACES[self.surface], *["non-robust"] * (not self.robust)]
        return ", ".join(words + ["half the time"] * (self.duplex == "HD"))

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


def one_direction_schemes(has_errors: bool) -> list[str]:
    """With exact channels, the non-robust ones would repeat the others."""
    kinds = (True, False) if has_errors else (True,)
    return [Scheme("FD", surface, robust).label for surface in _PLAIN_SURFACES for robust in kinds]


def scheme_named(role: str, name: object, others: Iterable[str] = ()) -> str:
    """A label, also from one without FD and RB, or from the words of a legend."""

    def letters(text: object) -> str:
        return re.sub(r"[ ,_-]", "", str(text).lower())

    for label, scheme in SCHEMES.items():
        short = label.removeprefix("FD-")
        spellings = (scheme.plain_label, short, scheme.surface if scheme.robust else short)
        if scheme.duplex == "FD" and letters(name) in map(letters, spellings):
            return label
    return as_choice(role, name, [*others, *SCHEMES])
