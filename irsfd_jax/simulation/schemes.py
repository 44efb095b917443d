"""The paper's eight schemes, each a transformation of the problem."""

from dataclasses import dataclass

from irsfd_jax.model.problem import LINK_AXES, Link, Problem


@dataclass(frozen=True)
class Scheme:
    duplex: str  # "FD" or "HD"
    surface: str  # "IRS" or "No-IRS"
    robust: bool

    @property
    def family(self) -> str:
        return f"{self.duplex}-{self.surface}"

    @property
    def label(self) -> str:
        return f"{self.family}-{'RB' if self.robust else 'Non-RB'}"

    @property
    def time_share(self) -> float:
        """The share of the time that each slot has."""
        return 1.0 if self.duplex == "FD" else 0.5

    def slots(self, problem: Problem) -> list[Problem]:
        """The problem in each time slot, with its true error statistics."""
        if self.surface == "No-IRS":
            problem = problem.map_links(
                lambda name, link: None if "element" in LINK_AXES[name] else link
            )
        if self.duplex == "FD":
            return [problem]
        return [problem.only(direction) for direction in problem.directions]

    def belief(self, slot: Problem) -> Problem:
        """The problem for which the scheme designs."""
        if self.robust:
            return slot
        # Zeros, not None: the robust scheme's compiled solver then serves this one too.
        return slot.map_links(
            lambda _, link: Link(
                link.estimate, None if link.error_var is None else 0 * link.error_var
            )
        )


SCHEMES = {
    scheme.label: scheme
    for duplex in ("FD", "HD")
    for surface in ("IRS", "No-IRS")
    for scheme in (Scheme(duplex, surface, robust=True), Scheme(duplex, surface, robust=False))
}
