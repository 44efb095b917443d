"""The names of the schemes: the paper's eight, and those with other phases or perfect CSI."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from irsfd_jax.checks import as_choice
from irsfd_jax.errors import InputError
from irsfd_jax.scenario.settings import weight_tilt

RANDOM_PHASES, STATISTICAL, CENTRE = "Random-IRS", "Statistical-IRS", "Centre-IRS"
_PLAIN_SURFACES = {"IRS": "IRS", RANDOM_PHASES: "random phases", "No-IRS": "no IRS"}
_WORDS = _PLAIN_SURFACES | {STATISTICAL: "statistical phases", CENTRE: "phases for the centre"}
ROBUST, NON_ROBUST, PERFECT_CSI = "RB", "Non-RB", "Perfect-CSI"
_KNOWLEDGE = {ROBUST: "", NON_ROBUST: ", non-robust", PERFECT_CSI: ", perfect CSI"}
_SPELLINGS = {"ris": "irs", "center": "centre"}


@dataclass(frozen=True)
class Scheme:
    duplex: str  # "FD" or "HD"
    surface: str  # "IRS", "No-IRS", RANDOM_PHASES, STATISTICAL or CENTRE
    knowledge: str  # among `_KNOWLEDGE`

    @property
    def robust(self) -> bool:
        return self.knowledge == ROBUST

    @property
    def family(self) -> str:
        return f"{self.duplex}-{self.surface}"

    @property
    def label(self) -> str:
        return f"{self.family}-{self.knowledge}"

    @property
    def plain_label(self) -> str:
        """For a study of one direction, where duplex means nothing."""
        words = _WORDS[self.surface] + _KNOWLEDGE[self.knowledge]
        return f"{words}, half the time" if self.duplex == "HD" else words


SCHEMES = {
    scheme.label: scheme
    for surfaces in (("IRS", "No-IRS"), (RANDOM_PHASES,), (STATISTICAL,), (CENTRE,))
    for duplex in ("FD", "HD")
    for surface in surfaces
    for scheme in (Scheme(duplex, surface, knowledge) for knowledge in _KNOWLEDGE)
}
PAPER_SCHEMES = [
    label
    for label, x in SCHEMES.items()
    if x.surface in ("IRS", "No-IRS") and x.knowledge != PERFECT_CSI
]


def time_shares(scheme: Scheme, directions: tuple[str, ...], ul_share: float | None) -> list[float]:
    return [1.0] if scheme.duplex == "FD" else [weight_tilt(x, ul_share) / 2 for x in directions]


def schemes_of(value: object, is_duplex: bool, has_errors: bool) -> list[Scheme]:
    """With one direction and exact channels, the non-robust ones would repeat the others."""
    names = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not names:
        raise InputError("schemes=[] is empty. Give at least one value.")
    kinds = (ROBUST, NON_ROBUST) if has_errors else (ROBUST,)
    one_way = [Scheme("FD", surface, kind).label for surface in _PLAIN_SURFACES for kind in kinds]
    groups = {"all": PAPER_SCHEMES, "auto": PAPER_SCHEMES if is_duplex else one_way}
    labels = [scheme_named("schemes", name, groups) for name in names]
    return [SCHEMES[x] for x in dict.fromkeys(x for y in labels for x in groups.get(y, [y]))]


def scheme_named(role: str, name: object, others: Iterable[str] = ()) -> str:
    """A label, also from one without FD and RB, or from the words of a legend."""

    def letters(text: object) -> str:
        bare = re.sub(r"[ ,_-]", "", str(text).lower())
        return re.sub("|".join(_SPELLINGS), lambda word: _SPELLINGS[word[0]], bare)

    for label, scheme in SCHEMES.items():
        short = [scheme.plain_label, label.removeprefix("FD-")]
        short += [scheme.surface] if scheme.robust else []
        short += [PERFECT_CSI] if (scheme.surface, scheme.knowledge) == ("IRS", PERFECT_CSI) else []
        if letters(name) in map(letters, [label, *(short if scheme.duplex == "FD" else [])]):
            return label
    return as_choice(role, name, [*others, *SCHEMES])
