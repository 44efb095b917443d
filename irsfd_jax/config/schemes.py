"""The names of the schemes: the paper's eight, and those with other phases."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from irsfd_jax.checks import as_choice
from irsfd_jax.errors import InputError
from irsfd_jax.scenario.settings import weight_tilt

RANDOM_PHASES, STATISTICAL, CENTRE = "Random-IRS", "Statistical-IRS", "Centre-IRS"
_PLAIN_SURFACES = {"IRS": "IRS", RANDOM_PHASES: "random phases", "No-IRS": "no IRS"}
_WORDS = _PLAIN_SURFACES | {STATISTICAL: "statistical phases", CENTRE: "phases for the centre"}


@dataclass(frozen=True)
class Scheme:
    duplex: str  # "FD" or "HD"
    surface: str  # "IRS", "No-IRS", RANDOM_PHASES, STATISTICAL or CENTRE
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
        words = _WORDS[self.surface] + ("" if self.robust else ", non-robust")
        return f"{words}, half the time" if self.duplex == "HD" else words


SCHEMES = {
    scheme.label: scheme
    for surfaces in (("IRS", "No-IRS"), (RANDOM_PHASES,), (STATISTICAL,), (CENTRE,))
    for duplex in ("FD", "HD")
    for surface in surfaces
    for scheme in (Scheme(duplex, surface, robust=True), Scheme(duplex, surface, robust=False))
}
PAPER_SCHEMES = [label for label, scheme in SCHEMES.items() if scheme.surface in ("IRS", "No-IRS")]


def time_shares(scheme: Scheme, directions: tuple[str, ...], ul_share: float | None) -> list[float]:
    return [1.0] if scheme.duplex == "FD" else [weight_tilt(x, ul_share) / 2 for x in directions]


def schemes_of(value: Any, is_duplex: bool, has_errors: bool) -> list[Scheme]:
    """With one direction and exact channels, the non-robust ones would repeat the others."""
    names = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not names:
        raise InputError("schemes=[] is empty. Give at least one value.")
    kinds = (True, False) if has_errors else (True,)
    one_way = [
        Scheme("FD", surface, robust).label for surface in _PLAIN_SURFACES for robust in kinds
    ]
    groups = {"all": PAPER_SCHEMES, "auto": PAPER_SCHEMES if is_duplex else one_way}
    labels = [scheme_named("schemes", name, groups) for name in names]
    return [SCHEMES[x] for x in dict.fromkeys(x for y in labels for x in groups.get(y, [y]))]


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
